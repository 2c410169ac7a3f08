"""What the page keeps of a bus's traffic, in bounded memory."""
