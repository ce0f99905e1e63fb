# conda env create -f environment.yml && conda activate fringetrack && pip install --no-deps .
name: fringetrack
channels:
  - conda-forge
  - nodefaults
dependencies:
  - python>=3.11
  - pip
  - astropy>=7
  - astropy-iers-data
  - charset-normalizer>=3.3
  - click>=8.2
  - h5py>=3.11
  - jinja2>=3.1
  - matplotlib-base>=3.10
  - numpy>=2
  - openpyxl>=3.1
  - pydantic>=2.7
  - pyerfa>=2.0.1
  - pygments>=2.17
  - pyyaml>=6
  - scipy>=1.13
  - sgp4>=2.23
  - tqdm>=4.66
  - python-tzdata>=2024
  # Not on conda-forge.
  - pip:
      - sigmf>=1.2
      - snakemake>=9.27
