# build.sh compiles the binaries and lays out the context. Nothing is pulled from a registry.

FROM scratch AS base
COPY passwd group /etc/
# A new volume mounted here takes this owner.
COPY --chown=65532:65532 data /data
USER 65532:65532
WORKDIR /data

FROM base AS outrider
COPY ca-certificates.crt /etc/ssl/certs/
COPY outrider /outrider
ENV OUTRIDER_DATA_DIR=/data OUTRIDER_LISTEN=0.0.0.0:8080
EXPOSE 8080
ENTRYPOINT ["/outrider"]
CMD ["serve"]

FROM base AS nats
COPY nats-server /nats-server
EXPOSE 4222 6222 7422 8222
ENTRYPOINT ["/nats-server"]
