"""What is a state worth, and what does a decision cost?"""
