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
      rules:
        ntfs-stands-alone:
          files: ["**/ntfs/**", "!**/freeblocks/**", "!$test"]
          deny:
            - pkg: github.com/transpart/transpart/freeblocks
            - pkg: github.com/transpart/transpart/devmapper
            - pkg: github.com/transpart/transpart/isr
        scanners-only-read:
          files: ["**/freeblocks/**", "!$test"]
          deny:
            - pkg: os$
              desc: scanners see disks only as io.ReaderAt
            - pkg: github.com/transpart/transpart/devmapper
            - pkg: github.com/transpart/transpart/isr
        isr-knows-no-hosts:
          files: ["**/isr/**", "!$test"]
          deny:
            - pkg: github.com/transpart/transpart/ntfs
            - pkg: github.com/transpart/transpart/freeblocks
            - pkg: github.com/transpart/transpart/devmapper
            - pkg: github.com/transpart/transpart/initramfs
            - pkg: github.com/transpart/transpart/image
  exclusions:
    presets: [std-error-handling]
    rules:
      # These names are deprecated only for other modules.
      - linters: [staticcheck]
        text: "SA1019.*meant only for this module"
formatters:
  enable: [gofmt]
