"""From a frame and the terms of a formula to checked columns of numbers or codes."""
