"""Reading and writing files. Nothing here is ever unpickled, and every write is atomic."""
