VERSION := $(shell git describe --tags --always --dirty 2>/dev/null || echo unknown)
export CGO_ENABLED := 0
export PATH := $(CURDIR)/build/go/bin:$(PATH):/usr/local/go/bin:/usr/sbin:/sbin

# Tests make loop devices and mounts, so they run as root.
AS_ROOT := $(if $(filter 0,$(shell id -u)),env,sudo env PATH='$(PATH)' CGO_ENABLED=0 GOFLAGS=-buildvcs=false)
# One package at a time, since many of them start an emulated PC.
GO_TEST := $(AS_ROOT) go test -p 1 -count 1
PACKAGES ?= ./...
BENCH ?= .

.PHONY: all go binary test test-long bench lint clean
all: binary

go:
	@scripts/find-go

binary: go
	go build -ldflags '-s -w -X main.version=$(VERSION)' -o build/bin/transpart ./cmd/transpart

test:
	@scripts/install-packages build run demo test
	$(MAKE) all
	$(GO_TEST) -timeout 20m $(PACKAGES)

test-long:
	@scripts/install-packages build run demo test long
	$(MAKE) all
	$(GO_TEST) -exec 'env TRANSPART_LONG_TESTS=1' -timeout 3h -run '^TestLong' -v $(PACKAGES)

bench:
	@scripts/install-packages build run demo test long bench
	$(MAKE) all
	$(GO_TEST) -timeout 3h -run '^$$' -bench '$(BENCH)' -benchtime 1x $(PACKAGES)

build/tools/golangci-lint: | go
	GOBIN='$(CURDIR)/build/tools' go install github.com/golangci/golangci-lint/v2/cmd/golangci-lint@v2.15.0

lint: build/tools/golangci-lint
	@scripts/install-packages test
	@unformatted=$$(gofmt -l $$(git ls-files '*.go')) && test -z "$$unformatted" || { echo "gofmt would change: $$unformatted"; exit 1; }
	go build ./...
	go vet ./...
	build/tools/golangci-lint run ./...
	shellcheck $$(git grep -lE '^#!.*\b(ba)?sh\b' -- ':!*.go' ':!*.md')

clean:
	rm -rf build
