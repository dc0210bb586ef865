"""Tables of numbers in text files, however they were saved."""
