"""Private: the storage format. Each module turns one kind of object into plain records, and back."""
