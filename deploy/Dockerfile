# From the repository's root: docker build -f deploy/Dockerfile -t pathwarden:0.1.0 .

FROM rust:1.95-slim-bookworm AS build
WORKDIR /src
COPY . .
RUN --mount=type=cache,target=/usr/local/cargo/registry \
    --mount=type=cache,target=/src/target \
    cargo build --release --locked --bin pathwarden \
    && install -D target/release/pathwarden /out/pathwarden \
    && mkdir /out/state

# glibc and CA certificates, and no shell.
FROM gcr.io/distroless/cc-debian12:nonroot
COPY --from=build /out/pathwarden /usr/local/bin/pathwarden
COPY --from=build --chown=65532:65532 /out/state /var/lib/pathwarden
COPY LICENSE /usr/share/doc/pathwarden/LICENSE
USER 65532:65532
WORKDIR /var/lib/pathwarden
# On this address the service starts only with --auth, --tls-client-ca or --allow-unauthenticated.
ENV PATHWARDEN_HOST=0.0.0.0
EXPOSE 8080 50051
HEALTHCHECK --interval=10s --timeout=5s --start-period=30s CMD ["pathwarden", "status"]
ENTRYPOINT ["pathwarden"]
CMD ["serve"]
