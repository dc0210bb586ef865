"""What is shown: bases, their encoding, and the families other than Huffman masks."""
