# Run make as yourself: it calls sudo only for the steps that need root.

VERSION  ?= $(shell git describe --tags --always --dirty 2>/dev/null || echo unknown)
FUZZTIME ?= 30s
OFFLOAD  ?= 0 1
SOAK     ?= 10m
SEED     ?= 1
MACHINES ?= oldest newest systemd
PREFIX   ?= /usr/local
ARCH     ?= amd64 arm64
CA_CERTS ?= /usr/share/ca-certificates/mozilla

# The latest release, from which an upgrade must keep its connections.
RELEASE := 54da556

LINTER_VERSION := v2.15.0
LINTER         := bin/golangci-lint-$(LINTER_VERSION)

# What scripts/need installs for each target.
UNIT_TOOLS := gtlsclient=ngtcp2-client curl gcc /usr/include/stdlib.h=libc6-dev ip=iproute2 nft=nftables haproxy nginx=nginx-light redis-server
E2E_TOOLS  := curl ethtool ip=iproute2 ping=iputils-ping setpriv=util-linux sysctl=procps bird=bird2 vtysh=frr keepalived \
	etcd=etcd-server etcdctl=etcd-client chromium promtool=prometheus haproxy nft=nftables tshark pebble \
	redis-server vsftpd unbound nginx=nginx-light openssl
VM_TOOLS   := cpio depmod=kmod xz=xz-utils ip=iproute2 unshare=util-linux
BPF_TOOLS  := clang llvm-strip=llvm /usr/include/bpf/bpf_helpers.h=libbpf-dev

# fwd is static. With one setting everywhere, the targets share what they compile.
override CGO_ENABLED := 0
export CGO_ENABLED

.PHONY: build demo prepare test test-unit test-e2e test-vm soak lint generate check-generated check-builds fuzz bench clean need-go
.NOTPARALLEL:

build: need-go
	go build -ldflags '-X main.version=$(VERSION)' -o bin/fwd ./cmd/fwd

# make demo ARGS='--mode dsr --keep'
demo: build
	@scripts/as-root bin/fwd demo $(ARGS)

# Fetches in one go what the tests and checks would each fetch for themselves.
prepare:
	@scripts/need $(UNIT_TOOLS) $(E2E_TOOLS) $(VM_TOOLS) $(BPF_TOOLS)
	scripts/vm/fetch bin/vm

test: test-unit test-e2e

test-unit: need-go
	@scripts/need $(UNIT_TOOLS)
	scripts/unit-tests $(ARGS)

# Runs without and then with dataplane.offload. make test-e2e OFFLOAD=1 ARGS='-run Reload -v'
test-e2e: build bin/fwd-$(RELEASE)
	@scripts/need $(E2E_TOOLS)
	go build -o bin/h2spec github.com/summerwind/h2spec/cmd/h2spec
	for offload in $(OFFLOAD); do \
		echo "FWD_OFFLOAD=$$offload"; \
		FWD_OFFLOAD=$$offload FWD_BINARY='$(CURDIR)/bin/fwd' FWD_RELEASED='$(CURDIR)/bin/fwd-$(RELEASE)' \
			go test -exec "'$(CURDIR)/scripts/as-root'" -vet=off -count=1 -parallel 6 -timeout 12m ./e2e $(ARGS) || exit; \
	done

# make soak SOAK=1h SEED=7. The e2e tests include a short one.
soak: build
	FWD_BINARY='$(CURDIR)/bin/fwd' go test -exec "'$(CURDIR)/scripts/as-root'" \
		-vet=off -count=1 -parallel 4 -timeout 0 -v -run '^TestSoak$$' ./e2e -soak $(SOAK) -seed $(SEED)

# make test-vm MACHINES=newest ARGS='-run CardsBond -v'
test-vm: build bin/vm/programs/fwd-released
	@scripts/need $(VM_TOOLS)
	scripts/vm/fetch bin/vm
	GOARCH=amd64 go build -o bin/vm/programs/ ./cmd/fwd ./bench
	packaging/stage bin/vm/programs/fwd bin/fwd bin/vm/staged /usr/local
	for machine in $(MACHINES); do \
		case $$machine in oldest) tests=^TestVM ;; systemd) tests=^TestUnit ;; *) tests=^TestCards ;; esac; \
		GOARCH=amd64 go test -tags vm -exec "'$(CURDIR)/scripts/vm/boot' '$(CURDIR)/bin/vm' $$machine" \
			-vet=off -count=1 -parallel 2 -timeout 25m -run $$tests ./e2e $(ARGS) || exit; \
	done

bin/fwd-$(RELEASE): | need-go
	scripts/build-release $(RELEASE) $@

bin/vm/programs/fwd-released: Makefile | need-go
	GOARCH=amd64 scripts/build-release $(RELEASE) $@

lint: $(LINTER)
	go vet -tags vm,dist ./...
	GOGC=200 $(LINTER) run --build-tags vm,dist ./...

# Most of its code is linters that are off, so that is not worth optimising.
$(LINTER): | need-go
	GOBIN='$(CURDIR)/bin' go install -gcflags='github.com/...=-N -l -dwarf=false' -ldflags=-s \
		github.com/golangci/golangci-lint/v2/cmd/golangci-lint@$(LINTER_VERSION)
	mv bin/golangci-lint $@

generate: need-go
	@scripts/need $(BPF_TOOLS)
	go generate ./...
	scripts/bpf-objects record

check-generated: need-go
	@scripts/need $(BPF_TOOLS)
	scripts/bpf-objects check

# Nothing runs the arm64 code, so it is compiled the quickest way. The packet path is also
# compiled with optimisation, because the assembler has refused its large structures only then.
check-builds: need-go
	GOARCH=amd64 go build ./...
	GOARCH=arm64 go build -gcflags='all=-N -l -dwarf=false' ./...
	GOARCH=arm64 go build ./dataplane

fuzz: need-go
	scripts/fuzz $(FUZZTIME)

# make bench ARGS='-sections loop,pipeline -modes nat'; ARGS=-h lists the flags
bench: build
	@scripts/need nft=nftables ethtool haproxy iperf3 nginx=nginx-light wrk h2load=nghttp2-client openssl taskset=util-linux
	go build -o bin/bench ./bench
	scripts/as-root bin/bench -fwd '$(CURDIR)/bin/fwd' $(ARGS)

.PHONY: install dist test-dist

# make install PREFIX=/usr DESTDIR=/tmp/root
install: build
	@tree='$(DESTDIR)$(PREFIX)'; mkdir -p "$$tree" 2>/dev/null && [ -w "$$tree" ] || as_root=scripts/as-root; \
		$$as_root packaging/stage bin/fwd bin/fwd "$$tree" '$(PREFIX)' && echo "installed $$tree/bin/fwd"

# make dist ARCH=amd64
dist: build
	@scripts/need dpkg-deb=dpkg $(if $(filter file,$(origin CA_CERTS)),$(CA_CERTS)=ca-certificates)
	CA_CERTS='$(CA_CERTS)' packaging/dist '$(VERSION)' bin/fwd bin/dist $(ARCH)

test-dist: dist
	@scripts/need git systemd-analyze=systemd groff=groff-base man=man-db podman runc skopeo
	packaging/test-dist bin/dist $(ARCH)

clean:
	rm -rf bin

need-go:
	@command -v go >/dev/null || { echo 'fwd needs Go 1.26 or later on PATH: see https://go.dev/doc/install' >&2; exit 1; }
