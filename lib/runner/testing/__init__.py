"""What is behind `./run.py test`: finding the tests, running them, and counting the results."""
