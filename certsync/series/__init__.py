"""One estimate per snapshot, in this process or on workers."""
