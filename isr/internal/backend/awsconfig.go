package backend

import (
	"cmp"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"io/fs"
	"net/url"
	"os"
	"path/filepath"
	"strings"

	"github.com/minio/minio-go/v7"
	"github.com/minio/minio-go/v7/pkg/credentials"
	"gopkg.in/ini.v1"
)

// awsSettings are what the environment and the files of the AWS tools say, in that order.
type awsSettings struct {
	endpoint  *url.URL
	region    string
	lookup    minio.BucketLookupType
	tls       *tls.Config // nil for the system's authorities
	keys      *credentials.Credentials
	anonymous bool
}

// awsProfile is the sections of one profile, of which the first that has a key counts.
type awsProfile struct {
	name     string
	sections []*ini.Section
	services *ini.Section
}

// readAWSFile returns a missing file as an empty one.
func readAWSFile(variable, name string) (*ini.File, error) {
	path := os.Getenv(variable)
	if home, err := os.UserHomeDir(); path == "" && err == nil {
		path = filepath.Join(home, ".aws", name)
	}
	text, err := os.ReadFile(path)
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		return nil, fmt.Errorf("%w: make it readable, or name another file in %s", err, variable)
	}
	text = []byte(strings.NewReplacer("\r\n", "\n", "\r", "\n").Replace(string(text)))
	file, err := ini.LoadSources(ini.LoadOptions{AllowNestedValues: true, SpaceBeforeInlineComment: true, InsensitiveKeys: true}, text)
	if err != nil { // it would quote the line, which may hold a secret
		return nil, fmt.Errorf("%s cannot be understood: it must be UTF-8 text with lines of [SECTION] and NAME = VALUE", path)
	}
	return file, nil
}

func readAWSProfile() (awsProfile, error) {
	chosen := cmp.Or(os.Getenv("AWS_PROFILE"), os.Getenv("AWS_DEFAULT_PROFILE"))
	p := awsProfile{name: cmp.Or(chosen, "default")}
	config, err := readAWSFile("AWS_CONFIG_FILE", "config")
	if err != nil {
		return p, err
	}
	secrets, err := readAWSFile("AWS_SHARED_CREDENTIALS_FILE", "credentials")
	if err != nil {
		return p, err
	}
	add := func(file *ini.File, name string) {
		if section, err := file.GetSection(name); err == nil {
			p.sections = append(p.sections, section)
		}
	}
	add(secrets, p.name)
	add(config, "profile "+p.name)
	if p.name == "default" {
		add(config, p.name)
	} else if len(p.sections) == 0 {
		return p, fmt.Errorf("there is no AWS profile %s: correct AWS_PROFILE, or add [profile %[1]s] to ~/.aws/config", p.name)
	}
	if name := p.value("services"); name != "" {
		if p.services, err = config.GetSection("services " + name); err != nil {
			return p, fmt.Errorf("the AWS profile %s names the services %s: add [services %[2]s] to ~/.aws/config", p.name, name)
		}
	}
	return p, nil
}

func (p awsProfile) value(key string) string {
	for _, section := range p.sections {
		if section.HasKey(key) {
			return section.Key(key).Value()
		}
	}
	return ""
}

// forS3 returns one of the values that are indented below "s3 =".
func forS3(key string, sections ...*ini.Section) string {
	for _, section := range sections {
		if section == nil || !section.HasKey("s3") {
			continue
		}
		for _, line := range section.Key("s3").NestedValues() {
			if name, value, _ := strings.Cut(line, "="); strings.EqualFold(strings.TrimSpace(name), key) {
				value, _, _ = strings.Cut(strings.TrimSpace(value), " ") // a comment may follow
				return value
			}
		}
	}
	return ""
}

func readAWSSettings() (s awsSettings, err error) {
	p, err := readAWSProfile()
	if err != nil {
		return s, err
	}
	source, service := "AWS_ENDPOINT_URL", cmp.Or(os.Getenv("AWS_ENDPOINT_URL_S3"), os.Getenv("AWS_ENDPOINT_URL"))
	if service == "" {
		source = "endpoint_url of the AWS profile " + p.name
		service = cmp.Or(forS3("endpoint_url", p.services), forS3("endpoint_url", p.sections...), p.value("endpoint_url"), "https://s3.amazonaws.com")
	}
	s.endpoint, err = url.Parse(service)
	if err != nil || s.endpoint.Scheme != "http" && s.endpoint.Scheme != "https" || s.endpoint.Host == "" || strings.Trim(s.endpoint.Path, "/") != "" {
		return s, fmt.Errorf("%s is %q: give only a scheme and a host, such as https://s3.example.org:9000", source, Redact(service))
	}
	s.region = cmp.Or(os.Getenv("AWS_REGION"), os.Getenv("AWS_DEFAULT_REGION"), p.value("region"))
	switch forS3("addressing_style", p.sections...) {
	case "path":
		s.lookup = minio.BucketLookupPath
	case "virtual":
		s.lookup = minio.BucketLookupDNS
	}
	if bundle := cmp.Or(os.Getenv("AWS_CA_BUNDLE"), p.value("ca_bundle")); bundle != "" {
		s.tls = &tls.Config{RootCAs: x509.NewCertPool()}
		if text, _ := os.ReadFile(bundle); !s.tls.RootCAs.AppendCertsFromPEM(text) {
			return s, fmt.Errorf("%s is not a readable file of certificates in PEM: correct AWS_CA_BUNDLE, or ca_bundle in ~/.aws/config", bundle)
		}
	}
	s.keys, s.anonymous, err = p.credentials()
	return s, err
}

// credentials asks one source at a time, since the library's chain would take a
// broken profile for a wish to read anonymously.
func (p awsProfile) credentials() (keys *credentials.Credentials, anonymous bool, err error) {
	keys = credentials.NewEnvAWS()
	found, err := keys.GetWithContext(nil)
	if err != nil || !found.SignerType.IsAnonymous() || len(p.sections) == 0 {
		return keys, found.SignerType.IsAnonymous(), err
	}
	const remedy = "correct it, or set AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY, as `aws configure export-credentials --format env` prints them"
	if p.value("role_arn") != "" {
		return nil, false, fmt.Errorf("the AWS profile %s has a role_arn, and TransPart assumes no roles: %s", p.name, remedy)
	}
	for _, section := range p.sections {
		value := awsProfile{sections: []*ini.Section{section}}.value
		if id, secret := value("aws_access_key_id"), value("aws_secret_access_key"); id != "" && secret != "" {
			return credentials.NewStaticV4(id, secret, value("aws_session_token")), false, nil
		}
	}
	// The library knows SSO and credential_process.
	inFile := credentials.NewFileAWSCredentials("", p.name)
	if found, err = inFile.GetWithContext(nil); err != nil {
		return nil, false, fmt.Errorf("the AWS profile %s gives no credentials (%w): %s", p.name, err, remedy)
	} else if found.AccessKeyID == "" {
		return keys, true, nil
	}
	return inFile, false, nil
}
