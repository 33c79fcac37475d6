# From the repository's root: conda env create --file environment.yml
name: countlab
channels:
  - conda-forge
dependencies:
  - python=3.11
  - make
  - pip
  - pip:
      - --constraint requirements.lock
      - --editable .[dev,readers]
