"""What keeps the spread of an ensemble honest: inflation and rotation."""
