version: "2"
linters:
  default: standard
  enable: [depguard, errorlint, misspell, nilerr, revive, unconvert]
  settings:
    misspell:
      ignore-rules: [cancelled, cancelling]
    revive:
      rules:
        - name: exported
        - name: package-comments
        - name: indent-error-flow
        - name: error-return
        - name: var-naming
    staticcheck:
      # Errors here are sentences for people, and often start with a name.
      checks: [all, -ST1000, -ST1003, -ST1005, -ST1016, -ST1020, -ST1021, -ST1022]
    depguard:
      # No import runs upwards. Each rule names all of ours that a layer may import.
      rules:
        base:
          list-mode: lax
          files: ["${base-path}/internal/base/**", "!$test"]
          deny: &ours
            - pkg: github.com/transpart/transpart/
              desc: see the layers in docs/architecture.md
        ntfs:
          list-mode: lax
          files: ["${base-path}/ntfs/**", "!$test"]
          deny: *ours
        freeblocks:
          list-mode: lax
          files: ["${base-path}/freeblocks/**", "!$test"]
          deny: *ours
          allow:
            - github.com/transpart/transpart/ntfs
            - github.com/transpart/transpart/freeblocks
        devmapper:
          list-mode: lax
          files: ["${base-path}/devmapper/**", "!$test"]
          deny: *ours
          allow:
            - github.com/transpart/transpart/internal/base
            - github.com/transpart/transpart/freeblocks
        isr:
          list-mode: lax
          files: ["${base-path}/isr/**", "!**/paced/**", "!**/testtrace/**", "!$test"]
          deny: *ours
          allow:
            - github.com/transpart/transpart/internal/base
            - github.com/transpart/transpart/isr
        stick:
          list-mode: lax
          files: ["${base-path}/internal/stick/**", "!$test"]
          deny: *ours
          allow:
            - github.com/transpart/transpart/internal/base
            - github.com/transpart/transpart/freeblocks
            - github.com/transpart/transpart/internal/stick
        disk:
          list-mode: lax
          files: ["${base-path}/internal/disk/**", "!$test"]
          deny: *ours
          allow:
            - github.com/transpart/transpart/internal/base
            - github.com/transpart/transpart/freeblocks
            - github.com/transpart/transpart/isr
            - github.com/transpart/transpart/internal/stick
            - github.com/transpart/transpart/internal/disk
        runner:
          list-mode: lax
          files: ["${base-path}/internal/runner/**", "!$test"]
          deny: *ours
          allow:
            - github.com/transpart/transpart/internal/base
            - github.com/transpart/transpart/isr
        cli:
          list-mode: lax
          files: ["${base-path}/internal/cli/**", "!$test"]
          deny: *ours
          allow:
            - github.com/transpart/transpart/internal/base
            - github.com/transpart/transpart/freeblocks
            - github.com/transpart/transpart/isr
            - github.com/transpart/transpart/internal/runner
            - github.com/transpart/transpart/internal/cli
        image:
          list-mode: lax
          files: ["${base-path}/image/**", "!$test"]
          deny: *ours
          allow:
            - github.com/transpart/transpart/internal/base
            - github.com/transpart/transpart/isr
            - github.com/transpart/transpart/internal/stick
            - github.com/transpart/transpart/internal/disk
            - github.com/transpart/transpart/internal/tools/debian
            - github.com/transpart/transpart/image
        no-test-code-in-programs:
          files: ["${base-path}/cmd/**", "${base-path}/initramfs/**", "!$test", "!**/initramfs/internal/*test/**"]
          deny:
            - pkg: github.com/transpart/transpart/internal/testing
            - pkg: github.com/transpart/transpart/internal/tools
        scanners-only-read:
          files: ["${base-path}/freeblocks/**", "!$test"]
          deny:
            - pkg: os$
              desc: scanners see disks only as io.ReaderAt
  exclusions:
    presets: [std-error-handling]
    rules:
      # These names are deprecated only for other modules.
      - linters: [staticcheck]
        text: "SA1019.*meant only for this module"
formatters:
  enable: [gofmt]
