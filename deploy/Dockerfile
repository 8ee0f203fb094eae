# Packs a static `staircase` that was built outside. `deploy/up` makes the context: the binary, and
# an empty data folder that any user may use.
FROM scratch
COPY root/ /
USER 65532:65532
ENTRYPOINT ["/staircase"]
