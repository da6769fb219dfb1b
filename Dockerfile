# The image of the chart's scheduler, workers and runs: docker build -t lifecube:0.1.0 .
FROM python:3.11-slim AS build
RUN python -m venv /opt/lifecube
COPY . /source
RUN /opt/lifecube/bin/pip install --no-cache-dir --constraint /source/requirements-dev.txt "/source[s3]"

FROM python:3.11-slim
COPY --from=build /opt/lifecube /opt/lifecube
RUN useradd --uid 10001 --user-group --home-dir /scratch --create-home lifecube
ENV PATH=/opt/lifecube/bin:$PATH NUMBA_CACHE_DIR=/scratch/numba
USER 10001:10001
WORKDIR /scratch
CMD ["lifecube", "--help"]
