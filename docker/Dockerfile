# dualfem with the locked DOLFINx, PETSc and MPICH wheels. docker/run builds this and enters it.
FROM python:3.12-slim-bookworm

WORKDIR /opt/dualfem
COPY scripts/system-packages.sh scripts/
RUN sh scripts/system-packages.sh && rm -rf /var/lib/apt/lists/*

# The dependencies come first, so that a change to the source does not install them again.
COPY scripts/setup.sh scripts/
COPY requirements.lock ./
RUN PIP_NO_CACHE_DIR=1 sh scripts/setup.sh --dependencies-only
COPY . .
RUN make setup

# The container runs as the caller's user, who has no home in it. The caches of compiled code go to /tmp.
ENV PATH=/opt/dualfem/.venv/bin:$PATH HOME=/tmp
WORKDIR /shared
CMD ["bash"]
