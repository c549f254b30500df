"""What a user asks for: read, validated and frozen here, then passed on as plain numbers."""
