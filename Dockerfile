# The image of the chart's scheduler, workers and runs: docker build -t lifecube:0.1.0 .
# For GPUs, add --build-arg EXTRAS=s3,gpu. CUDA then comes with numba-cuda, and its driver from the node.

# Compiled kernels suit one kind of processor, so the image names one that any server of the last ten years has.
FROM python:3.11-slim AS amd64
ENV NUMBA_CPU_NAME=x86-64-v3 NUMBA_CPU_FEATURES=""
FROM python:3.11-slim AS arm64
ENV NUMBA_CPU_NAME=generic NUMBA_CPU_FEATURES=""

FROM $TARGETARCH AS build
RUN python -m venv /opt/lifecube
COPY . /source
ARG EXTRAS=s3
RUN /opt/lifecube/bin/pip install --no-cache-dir --constraint /source/requirements-dev.txt \
    --constraint /source/requirements-gpu.txt "/source[$EXTRAS]"
ENV PATH=/opt/lifecube/bin:$PATH NUMBA_CACHE_DIR=/opt/lifecube/kernels
RUN lifecube compile && lifecube validate && chmod -R a+rX /opt/lifecube/kernels

FROM $TARGETARCH
COPY --from=build /opt/lifecube /opt/lifecube
RUN useradd --uid 10001 --user-group --home-dir /scratch --create-home lifecube
ENV PATH=/opt/lifecube/bin:$PATH NUMBA_CACHE_DIR=/scratch/numba LIFECUBE_KERNELS=/opt/lifecube/kernels
ENV NVIDIA_DRIVER_CAPABILITIES=compute,utility
USER 10001:10001
WORKDIR /scratch
CMD ["lifecube", "--help"]
