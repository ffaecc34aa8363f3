"""Which stars of two frames are the same, and the mapping between their pixels."""
