"""What does a given policy earn in the long run?"""
