"""What a run leaves behind: tables in memory, and folders on disk."""
