VERSION := $(shell git describe --tags --always --dirty 2>/dev/null || echo unknown)
export CGO_ENABLED := 0

.PHONY: all binary
all: binary

binary:
	go build -ldflags '-s -w -X main.version=$(VERSION)' -o build/bin/transpart ./cmd/transpart
