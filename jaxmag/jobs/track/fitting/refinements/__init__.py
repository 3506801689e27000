"""What a record may hold beside one clean line, each with its search."""
