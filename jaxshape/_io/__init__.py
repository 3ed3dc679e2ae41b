"""What every layer needs to face a user: reading arrays and files, checks, and messages."""
