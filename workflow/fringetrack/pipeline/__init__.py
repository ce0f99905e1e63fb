"""What needs doing in an archive, and getting Snakemake to do it."""
