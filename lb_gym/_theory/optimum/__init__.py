"""What does the best policy earn, and what does it do?"""
