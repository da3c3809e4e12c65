# conda env create -f environment.yml && conda activate dualfem && pip install --no-deps -e .
name: dualfem
channels:
  - conda-forge
dependencies:
  - python>=3.12
  - fenics-dolfinx=0.11
  - petsc=*=*real*
  - petsc4py
  - mpich
  - c-compiler
  - numpy>=2
  - scipy>=1.13
  - matplotlib-base>=3.10
  - meshio>=5.3.5
  - h5py>=3.11
  - threadpoolctl>=3.5
  - pyvista>=0.45
  - vtk>=9.4
  - python-gmsh>=4.13
  - pytest>=9
  - pytest-xdist>=3.6
  - pip
