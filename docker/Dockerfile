# From the repository's root:  docker build -f docker/Dockerfile --build-arg CUDA=12 -t gpumatch .
ARG BASE=python:3.11-slim-bookworm

FROM ${BASE} AS build
ARG CUDA=12
# Debian drops old versions of its packages, so a pinned one would stop building.
# hadolint ignore=DL3008
RUN apt-get update \
    && apt-get install --yes --no-install-recommends g++ \
    && rm -rf /var/lib/apt/lists/*
WORKDIR /source
COPY pyproject.toml README.md ./
COPY kernels kernels
COPY gpumatch gpumatch
# CUDA comes from wheels, so the host only supplies the driver. The versions are in pyproject.toml.
# hadolint ignore=DL3013
RUN case "${CUDA}" in 12 | 13) ;; *) echo "CUDA must be 12 or 13" >&2 && exit 1 ;; esac \
    && python3 -m venv /opt/gpumatch \
    && /opt/gpumatch/bin/pip install --no-cache-dir ".[cuda${CUDA},mpi,video]" mpich

FROM ${BASE}
COPY --from=build /opt/gpumatch /opt/gpumatch
RUN useradd --create-home --uid 1000 gpumatch
ENV PATH=/opt/gpumatch/bin:${PATH} \
    NVIDIA_VISIBLE_DEVICES=all \
    NVIDIA_DRIVER_CAPABILITIES=compute,utility \
    PYTHONDONTWRITEBYTECODE=1
USER 1000
WORKDIR /data
ENTRYPOINT ["gpumatch"]
CMD ["--help"]
