"""The commands that read results or single files, outside the chain of stages."""
