"""What is learned when. Choices rest on counted work, never on a clock, so a seed fixes the draws."""
