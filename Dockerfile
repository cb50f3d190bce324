FROM python:3.13-slim-bookworm

COPY locks/run.txt /tmp/run.txt
RUN pip install --no-cache-dir --require-hashes -r /tmp/run.txt
COPY pyproject.toml README.md /src/
COPY events /src/events
COPY projections /src/projections
COPY services /src/services
RUN pip install --no-cache-dir --no-deps --no-build-isolation /src \
    && rm -r /src /tmp/run.txt \
    && useradd --uid 10001 --create-home --home-dir /var/lib/vulcan vulcan \
    && install --directory --owner vulcan --mode 700 /etc/vulcan

USER vulcan
WORKDIR /var/lib/vulcan
ENTRYPOINT ["vulcan"]
CMD ["serve"]
