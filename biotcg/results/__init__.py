"""What a run leaves behind: tables, fields and pictures."""
