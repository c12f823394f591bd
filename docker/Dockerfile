# Build from the top of the checkout: docker build -f docker/Dockerfile -t neurojoint .
FROM python:3.12-slim-bookworm AS build
COPY pyproject.toml constraints.txt README.md LICENSE /source/
COPY src /source/src
RUN python -m venv /opt/neurojoint \
    && /opt/neurojoint/bin/pip install --no-cache-dir --constraint /source/constraints.txt "/source[web,s3]"

FROM python:3.12-slim-bookworm
RUN groupadd --gid 10001 neurojoint \
    && useradd --uid 10001 --gid 10001 --create-home --no-log-init neurojoint \
    && install --directory --owner=10001 --group=10001 --mode=2775 /store
COPY --from=build /opt/neurojoint /opt/neurojoint
COPY --chown=10001:10001 docker/settings.toml /home/neurojoint/settings.toml
ENV PATH=/opt/neurojoint/bin:$PATH \
    NEUROJOINT_HOME=/home/neurojoint \
    PYTHONUNBUFFERED=1
USER 10001:10001
WORKDIR /home/neurojoint
EXPOSE 8000
CMD ["neurojoint", "--help"]
