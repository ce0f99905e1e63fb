"""One function for each Snakemake rule: read files, call the science, write a file."""
