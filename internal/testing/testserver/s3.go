package testserver

import (
	"context"
	"fmt"
	"net"
	"net/http"
	"net/http/httptest"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/johannesboyne/gofakes3"
	"github.com/johannesboyne/gofakes3/backend/s3mem"
	"github.com/minio/minio-go/v7"
	"github.com/minio/minio-go/v7/pkg/credentials"

	"github.com/transpart/transpart/internal/testing/testenv"
)

const bucket, accessKey, secretKey, region = "lab", "tester", "a-secret-for-tests", "us-east-1"

// useS3 points the environment at a service, and returns the URL of a folder there.
func useS3(t testing.TB, service string) string {
	for name, value := range map[string]string{
		"HOME": t.TempDir(), "AWS_ENDPOINT_URL": service, "AWS_REGION": region, "AWS_ACCESS_KEY_ID": accessKey, "AWS_SECRET_ACCESS_KEY": secretKey,
	} {
		t.Setenv(name, value)
	}
	return "s3://" + bucket + "/rooms/north"
}

// S3 starts a service with one bucket, points the environment at it, and returns
// the URL of a folder there. wrap, if set, goes in front of the service.
func S3(t testing.TB, wrap func(http.Handler) http.Handler) string {
	t.Helper()
	memory := s3mem.New()
	must(t, memory.CreateBucket(bucket))
	handler := gofakes3.New(memory).Server()
	if wrap != nil {
		handler = wrap(handler)
	}
	service := httptest.NewServer(handler)
	t.Cleanup(service.Close)
	return useS3(t, service.URL)
}

// RealS3 does what S3 does with other people's servers, for long tests.
var RealS3 = map[string]func(testing.TB) string{"MinIO": minIO, "SeaweedFS": seaweedFS}

// condaCommand installs a program that Debian lacks, and gives it a home of its own.
func condaCommand(t testing.TB, spec, program string, args ...string) *exec.Cmd {
	prefix := filepath.Join(testenv.Root(), "build", "tools", strings.ReplaceAll(spec, "=", "-"))
	path := filepath.Join(prefix, "bin", program)
	if _, err := os.Stat(path); err != nil {
		if _, err := exec.LookPath("micromamba"); err != nil {
			t.Fatalf("this test takes %s from conda-forge: install micromamba", spec)
		}
		testenv.Build(t, "micromamba", "create", "--yes", "--quiet", "--prefix", prefix, "--override-channels", "--channel", "conda-forge", spec)
	}
	cmd := exec.Command(path, args...)
	cmd.Dir = t.TempDir()
	cmd.Env = []string{"HOME=" + cmd.Dir}
	return cmd
}

func minIO(t testing.TB) string {
	address := freeAddresses(t, 1)[0]
	cmd := condaCommand(t, "minio-server=2025.01.20.14.49.07", "minio", "server", "--quiet", "--address", address.String(), t.TempDir())
	cmd.Env = append(cmd.Env, "MINIO_ROOT_USER="+accessKey, "MINIO_ROOT_PASSWORD="+secretKey,
		"MINIO_UPDATE=off", "MINIO_BROWSER=off", "MINIO_CALLHOME_ENABLE=off")
	return launchS3(t, cmd, address)
}

const seaweedUsers = `{"identities": [{"name": "tester", "credentials": [{"accessKey": %q, "secretKey": %q}], "actions": ["Admin", "Read", "List", "Write"]}]}`

func seaweedFS(t testing.TB) string {
	cmd := condaCommand(t, "seaweedfs=4.18", "weed", "-logtostderr", "server", "-dir=.", "-ip=127.0.0.1", "-ip.bind=127.0.0.1",
		"-master.telemetry=false", "-master.volumeSizeLimitMB=256", "-volume.max=32", "-volume.minFreeSpace=0",
		"-filer.localSocket=filer.socket", "-s3", "-s3.config=users.json", "-s3.localSocket=s3.socket", "-s3.port.iceberg=0")
	must(t, os.WriteFile(filepath.Join(cmd.Dir, "users.json"), fmt.Appendf(nil, seaweedUsers, accessKey, secretKey), 0o600))
	addresses := freeAddresses(t, 8)
	for i, part := range []string{"s3", "filer", "volume", "master"} {
		cmd.Args = append(cmd.Args, fmt.Sprintf("-%s.port=%d", part, addresses[2*i].Port), fmt.Sprintf("-%s.port.grpc=%d", part, addresses[2*i+1].Port))
	}
	return launchS3(t, cmd, addresses[0])
}

func launchS3(t testing.TB, cmd *exec.Cmd, address net.Addr) string {
	client, err := minio.New(address.String(), &minio.Options{Creds: credentials.NewStaticV4(accessKey, secretKey, ""), Region: region, MaxRetries: 1})
	must(t, err)
	launch(t, cmd, func() error {
		ctx, cancel := context.WithTimeout(t.Context(), time.Minute)
		defer cancel()
		return client.MakeBucket(ctx, bucket, minio.MakeBucketOptions{})
	})
	return useS3(t, "http://"+address.String())
}
