package main

import (
	"cmp"
	"context"
	"crypto/x509"
	"errors"
	"fmt"
	"net"
	"net/url"
	"os"
	"slices"
	"strings"

	"github.com/transpart/transpart/image"
	"github.com/transpart/transpart/internal/base/bytesize"
	"github.com/transpart/transpart/internal/stick/layout"
	"github.com/transpart/transpart/internal/stick/settings"
	"github.com/transpart/transpart/isr/store"
)

// kioskFlags say what a kiosk starts. Their passphrase is the key that it gets.
type kioskFlags struct {
	storeFlags
	URL     string        `placeholder:"URL" help:"Where the PCs reach the store, if that is not --store."`
	Changes string        `enum:"discard,keep" default:"discard" help:"Drop the changes at each restart, or keep them on the user's stick (${enum})."`
	Consent string        `enum:"yes,no,ask" default:"yes" help:"Whether the PCs lend their free space, which makes deleted files unrecoverable (${enum}; default ${default})."`
	Warm    bytesize.Size `placeholder:"SIZE" help:"Leave up to this much of the store's encrypted chunks in each PC's free space, for its next start."`
	Set     []string      `sep:"none" placeholder:"NAME=VALUE" help:"Another setting of transpart.toml, such as swarm=no. May be repeated."`
	Parcel  parcelRef     `arg:"" name:"NAME[@N]" help:"The parcel to start, or one of its versions."`
}

func (f *kioskFlags) text(key, identity string) []byte {
	text := settings.Line("store", cmp.Or(f.URL, f.Store)) + settings.Line("store-id", identity) + settings.Line("key", key) +
		settings.Line("parcel", f.Parcel.String()) + settings.Line("changes", f.Changes) + settings.Line("consent", f.Consent)
	if f.Warm > 0 {
		text += settings.Line("warm", fmt.Sprint(int64(f.Warm)))
	}
	for _, setting := range f.Set {
		name, value, _ := strings.Cut(setting, "=")
		text += settings.Line(strings.TrimSpace(name), value)
	}
	return []byte(text)
}

// check is for before the passphrase is asked.
func (f *kioskFlags) check() error {
	address, err := url.Parse(cmp.Or(f.URL, f.Store))
	if err != nil || address.Scheme != "http" && address.Scheme != "https" {
		return errors.New("the PCs need the store's http:// or https:// address: give it as --store or --url")
	}
	if host := address.Hostname(); strings.EqualFold(host, "localhost") || net.ParseIP(host).IsLoopback() || net.ParseIP(host).IsUnspecified() {
		return fmt.Errorf("to each PC, %s is that PC itself: give the server's address on their network as --url", host)
	}
	if i := slices.IndexFunc(f.Set, func(setting string) bool { return !strings.Contains(setting, "=") }); i >= 0 {
		return fmt.Errorf("--set %s has no value: write NAME=VALUE", f.Set[i])
	}
	if _, problems := settings.Parse(f.text("any", "")); problems != nil {
		return errors.New(strings.Join(problems, "\n"))
	}
	return nil
}

// settings returns transpart.toml, having tried its key on the store.
func (f *kioskFlags) settings(ctx context.Context) (text []byte, err error) {
	if err := f.check(); err != nil {
		return nil, usageError{err}
	}
	err = f.use(ctx, func(s *store.Store) error {
		if s.KeyWrites() {
			return errors.New("this passphrase can change the store, and anyone at a kiosk can learn its key: " +
				"make one that only reads with `transpart key add --read-only kiosk`, and give that")
		}
		text = f.text(string(f.known), s.SignerID())
		if read, _ := settings.Parse(text); read.Kiosk.Key != string(f.known) {
			return fmt.Errorf("%s cannot hold this passphrase: add a reading key that is text, with no space at its ends", layout.SettingsFile)
		}
		_, err := s.Version(ctx, f.Parcel.Ref)
		return err
	})
	if err == nil && f.Consent == string(settings.Always) {
		sayf("The PCs will lend their free space without asking, so files deleted on them cannot be recovered. --consent no keeps off their disks.")
	}
	return text, err
}

type kioskCommand struct{ kioskFlags }

func (c *kioskCommand) Run(ctx context.Context) error {
	text, err := c.settings(ctx)
	if err == nil {
		_, err = os.Stdout.Write(text)
	}
	return err
}

type netbootCommand struct {
	kioskFlags
	Out    string `required:"" placeholder:"DIR" help:"The root folder of the TFTP server, or the --boot of serve."`
	CACert string `name:"ca-cert" placeholder:"FILE" help:"Let the PCs trust these certificates (PEM), for an HTTPS server that no public authority has signed."`
}

func (c *netbootCommand) Run(ctx context.Context) (err error) {
	if c.Out == "" {
		return usageError{errors.New("--out is empty: give a folder")}
	}
	var kiosk image.Kiosk
	if c.CACert != "" {
		if kiosk.Authority, err = readCertificates(c.CACert); err != nil {
			return err
		}
	}
	if kiosk.Settings, err = c.settings(ctx); err != nil {
		return err
	}
	system, err := image.FindSystem()
	if err == nil {
		err = system.WriteNetboot(c.Out, kiosk)
	}
	if err == nil {
		fmt.Printf("%s is ready. Have DHCP name %s for iPXE, bios.0 for PXE under a BIOS, or bootx64.efi for PXE under UEFI.\n", c.Out, layout.IPXEScript)
	}
	return err
}

func readCertificates(file string) ([]byte, error) {
	text, err := os.ReadFile(file)
	switch {
	case err != nil:
		return nil, fmt.Errorf("--ca-cert: %w", err)
	case strings.Contains(string(text), "PRIVATE KEY"):
		return nil, fmt.Errorf("%s holds a private key, which every PC would get: give a file with certificates alone", file)
	case !x509.NewCertPool().AppendCertsFromPEM(text):
		return nil, fmt.Errorf("%s holds no certificate in PEM: convert it with `openssl x509`", file)
	}
	return text, nil
}
