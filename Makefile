VERSION := $(shell git describe --tags --always --dirty 2>/dev/null || echo unknown)
export CGO_ENABLED := 0
export PATH := $(CURDIR)/build/go/bin:$(PATH):/usr/local/go/bin:/usr/sbin:/sbin

# Tests make loop devices and mounts, so they run as root.
AS_ROOT := $(if $(filter 0,$(shell id -u)),env,sudo env PATH='$(PATH)' CGO_ENABLED=0 GOFLAGS=-buildvcs=false)
# One package at a time, since many of them start an emulated PC.
GO_TEST := $(AS_ROOT) go test -p 1 -count 1
PACKAGES ?= ./...
# An emulated PC keeps one core busy. These packages take turns at that, and the rest run beside them.
WITH_QEMU := $(addprefix ./,tests/stick tests/host tests/kiosk tests/guest packaging internal/tools/demo \
	devmapper freeblocks/internal/md isr/migrate isr/machine isr/internal/qemu)
CHOSEN = $(shell PATH='$(PATH)' go list $(PACKAGES) | sed 's,^github.com/transpart/transpart,.,')
LANES := --no-print-directory --jobs 2 --keep-going lane-qemu lane-rest
TEST_FLAGS = $(if $(LONG),-exec 'env TRANSPART_LONG_TESTS=1' -timeout 3h -run '^TestLong' -v,-timeout 20m)
BENCH ?= .
PREFIX ?= /usr/local
SHARE = $(DESTDIR)$(PREFIX)/share
ZSH_FUNCTIONS = $(if $(filter /usr,$(PREFIX)),vendor-completions,site-functions)
# A Debian version starts with a digit, and a later commit must sort later.
DEB_VERSION = $(shell git describe --tags --match 'v[0-9]*' 2>/dev/null | sed 's/^v//; s/-/+/; s/-/./' | grep . || \
	echo "0~git$$(git rev-list --count HEAD 2>/dev/null || echo 0)")

.PHONY: all go binary binary-race system demo check test test-race test-long lane-qemu lane-rest bench lint install install-files uninstall deb clean
all: binary system

go:
	@scripts/find-go

binary: go
	go build -ldflags '-s -w -X main.version=$(VERSION)' -o build/bin/transpart ./cmd/transpart

binary-race: go
	CGO_ENABLED=1 go build -race -ldflags '-X main.version=$(VERSION)' -o build/race/transpart ./cmd/transpart

# SYSTEM_PACKAGES adds Debian packages to the stick's system, such as firmware.
system: go
	@scripts/install-packages build
	go run ./image/internal/mksystem -out build/share/transpart -packages '$(SYSTEM_PACKAGES)'

demo:
	@echo 'Installing the packages that are missing (about a minute the first time).'
	@scripts/install-packages build run demo
	@echo "Building the command and the stick's system (about four minutes the first time)."
	$(MAKE) all
	go run ./internal/tools/demo

check: lint binary
	TRANSPART_TESTS_WITHOUT=root,qemu go test -timeout 10m $(PACKAGES)

test:
	@scripts/install-packages build run demo test
	$(MAKE) all
	$(MAKE) $(LANES)

test-race:
	@scripts/install-packages build run demo test
	$(MAKE) binary-race
	$(AS_ROOT) CGO_ENABLED=1 GORACE=halt_on_error=1 TRANSPART_TESTS_WITHOUT=qemu go test -race -p 1 -count 1 -timeout 30m $(PACKAGES)

test-long:
	@scripts/install-packages build run demo test long
	$(MAKE) all
	$(MAKE) $(LANES) LONG=yes

lane-qemu: LANE = $(filter $(CHOSEN),$(WITH_QEMU))
lane-rest: LANE = $(filter-out $(WITH_QEMU),$(CHOSEN))
lane-qemu lane-rest:
	@go list $(PACKAGES) >/dev/null
	@$(if $(LANE),$(GO_TEST) $(TEST_FLAGS) $(LANE))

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

install:
	@scripts/install-packages run
	$(MAKE) install-files

# The binary finds the stick's system in ../share/transpart.
install-files: all
	install -D build/bin/transpart '$(DESTDIR)$(PREFIX)/bin/transpart'
	rm -rf '$(SHARE)/transpart' '$(SHARE)/doc/transpart'
	install -d '$(SHARE)/transpart' '$(SHARE)/doc/transpart'
	cp -R build/share/transpart/. '$(SHARE)/transpart'
	cp -R README.md docs '$(SHARE)/doc/transpart'
	go run ./internal/tools/licences LICENSE ./cmd/... ./initramfs/... >'$(SHARE)/doc/transpart/copyright'
	chmod -R u=rwX,go=rX '$(SHARE)/transpart' '$(SHARE)/doc/transpart'
	build/bin/transpart man >build/transpart.1 && gzip -9nf build/transpart.1
	for shell in bash zsh fish; do build/bin/transpart completion $$shell >build/completion.$$shell || exit; done
	install -Dm644 build/transpart.1.gz '$(SHARE)/man/man1/transpart.1.gz'
	install -Dm644 build/completion.bash '$(SHARE)/bash-completion/completions/transpart'
	install -Dm644 build/completion.zsh '$(SHARE)/zsh/$(ZSH_FUNCTIONS)/_transpart'
	install -Dm644 build/completion.fish '$(SHARE)/fish/vendor_completions.d/transpart.fish'

uninstall:
	rm -f '$(DESTDIR)$(PREFIX)/bin/transpart' '$(SHARE)/man/man1/transpart.1.gz' '$(SHARE)/bash-completion/completions/transpart' \
		'$(SHARE)/zsh/$(ZSH_FUNCTIONS)/_transpart' '$(SHARE)/fish/vendor_completions.d/transpart.fish'
	rm -rf '$(SHARE)/transpart' '$(SHARE)/doc/transpart'

build/tools/nfpm: | go
	GOBIN='$(CURDIR)/build/tools' go install github.com/goreleaser/nfpm/v2/cmd/nfpm@v2.47.0

deb: build/tools/nfpm
	rm -rf build/deb build/transpart_*.deb
	$(MAKE) install-files DESTDIR=build/deb PREFIX=/usr
	DEB_VERSION='$(DEB_VERSION)' build/tools/nfpm package --config packaging/nfpm.yaml --packager deb --target build
	rm -rf build/deb

clean:
	rm -rf build
