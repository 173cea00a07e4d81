# Build it with `make image`, which puts these three files in bin/image.
FROM scratch
COPY bin/image/ca-certificates.crt /etc/ssl/certs/ca-certificates.crt
COPY bin/image/adaptived /usr/local/bin/adaptived
COPY bin/image/config.toml /etc/adaptived/config.toml
ENV ADAPTIVED_CONFIG=/etc/adaptived/config.toml
# A number, so that Kubernetes can tell that it is not root.
USER 65532:65532
EXPOSE 8080
HEALTHCHECK --interval=10s --timeout=5s --start-period=5s CMD ["/usr/local/bin/adaptived", "health"]
ENTRYPOINT ["/usr/local/bin/adaptived"]
