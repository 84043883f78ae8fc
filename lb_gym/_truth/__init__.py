"""The known optimum, put to use: exact values, and where a policy loses."""
