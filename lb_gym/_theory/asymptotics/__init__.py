"""What could any policy earn, and how near does JLMU come as the pools grow many?"""
