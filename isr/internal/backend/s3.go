package backend

import (
	"bytes"
	"context"
	"crypto/md5"
	"crypto/sha256"
	"encoding/base64"
	"encoding/hex"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"net/http"
	"net/url"
	"path"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"

	"github.com/minio/minio-go/v7"
	"github.com/minio/minio-go/v7/pkg/s3utils"
)

// S3 is a store in a bucket, at s3://BUCKET/FOLDER.
type S3 struct {
	unpinned
	core           *minio.Core
	transport      *http.Transport
	bucket, prefix string
	anonymous      bool
	retry          retrier
	clock          serverClock
	conditional    atomic.Bool // the service has been seen to honour conditions
	leases         sync.Map    // those that are held, by name
}

// NewS3 returns the backend at location. The service, the region and the
// credentials come from the environment and the files of the AWS tools, and
// never from a cloud's metadata service. Without credentials it only reads.
func NewS3(location *url.URL, patience Patience) (*S3, error) {
	if err := s3utils.CheckValidBucketName(location.Host); err != nil || location.User != nil || location.RawQuery != "" {
		return nil, fmt.Errorf("%s is not s3://BUCKET or s3://BUCKET/FOLDER: name the service in AWS_ENDPOINT_URL, and the keys in AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY", location.Redacted())
	}
	settings, err := readAWSSettings()
	if err != nil {
		return nil, err
	}
	s := &S3{
		bucket: location.Host, prefix: strings.Trim(path.Clean("/"+location.Path), "/"),
		anonymous: settings.anonymous, transport: (&dialer{stall: patience.Stall}).transport(),
		retry: retrier{server: fmt.Sprintf("%s at %s", location, settings.endpoint.Host), patience: patience},
	}
	s.transport.TLSClientConfig, s.clock.next = settings.tls, s.transport
	s.core, err = minio.NewCore(settings.endpoint.Host, &minio.Options{
		Creds: settings.keys, Secure: settings.endpoint.Scheme == "https", Transport: &s.clock,
		Region: settings.region, BucketLookup: settings.lookup,
		MaxRetries: 1, // the retrier also covers a body that breaks off
	})
	if err != nil {
		return nil, fmt.Errorf("the S3 endpoint %s cannot be used: %w", settings.endpoint.Redacted(), err)
	}
	return s, nil
}

// String names the store and its service.
func (s *S3) String() string { return s.retry.server }

func (s *S3) key(name string) string { return path.Join(s.prefix, name) }

func (s *S3) explain(name string, err error) error {
	answer, ok := errors.AsType[minio.ErrorResponse](err)
	switch {
	case !ok:
		return onTheWire(err)
	case answer.Code == minio.NoSuchBucket:
		return fmt.Errorf("%s has no bucket: check the name, or make the bucket first", s.retry.server)
	case answer.StatusCode == http.StatusNotFound:
		return &fs.PathError{Op: "get", Path: s.key(name), Err: fs.ErrNotExist}
	case answer.StatusCode == http.StatusRequestedRangeNotSatisfiable:
		return &fs.PathError{Op: "read", Path: s.key(name), Err: io.ErrUnexpectedEOF}
	case answer.StatusCode == http.StatusInsufficientStorage, answer.Code == "QuotaExceeded":
		return &fs.PathError{Op: "write", Path: s.key(name), Err: syscall.ENOSPC}
	case answer.StatusCode == http.StatusPreconditionFailed:
		return ErrChanged
	case isPassingStatus(answer.StatusCode), answer.Code == "ConditionalRequestConflict", answer.Code == "RequestTimeout":
		return passing{cause: err}
	}
	err = fmt.Errorf("%s refused a request for %q (%s: %w): check the URL, the credentials, the region and the bucket's policy", s.retry.server, name, answer.Code, err)
	if answer.Code == minio.AccessDenied {
		return forbidden{err}
	}
	return err
}

func (s *S3) unhide(ctx context.Context, name string, failure error) error {
	return unhide(ctx, s, name, failure, func(name string) error {
		_, _, err := s.fetch(ctx, name)
		return err
	})
}

func (s *S3) get(ctx context.Context, name string) ([]byte, minio.ObjectInfo, error) {
	data, info, err := s.fetch(ctx, name)
	return data, info, s.unhide(ctx, name, err)
}

func (s *S3) fetch(ctx context.Context, name string) (data []byte, info minio.ObjectInfo, err error) {
	err = s.retry.do(ctx, func() (err error) {
		var body io.ReadCloser
		if body, info, _, err = s.core.GetObject(ctx, s.bucket, s.key(name), minio.GetObjectOptions{}); err != nil {
			return s.explain(name, err)
		}
		defer body.Close()
		data, err = readBody(body, info.Size, MaxObjectSize, name)
		return err
	})
	return data, info, err
}

// Read implements Backend.
func (s *S3) Read(ctx context.Context, name string) ([]byte, error) {
	data, _, err := s.get(ctx, name)
	return data, err
}

// ReadAt implements Backend.
func (s *S3) ReadAt(ctx context.Context, name string, p []byte, offset int64) error {
	if len(p) == 0 {
		return nil
	}
	var options minio.GetObjectOptions
	if err := options.SetRange(offset, offset+int64(len(p))-1); err != nil {
		return err
	}
	err := s.retry.do(ctx, func() error {
		body, _, header, err := s.core.GetObject(ctx, s.bucket, s.key(name), options)
		if err != nil {
			return s.explain(name, err)
		}
		defer body.Close()
		return readRange(name, p, offset, header.Get("Content-Range"), body)
	})
	return s.unhide(ctx, name, err)
}

// A condition of put is an entity tag, or one of these.
const (
	always    = ""
	ifMissing = "*"
)

// put makes one try, and returns the new entity tag.
func (s *S3) put(ctx context.Context, name, condition string, data []byte) (string, error) {
	if err := s.checkWritable(); err != nil {
		return "", err
	}
	options := minio.PutObjectOptions{DisableContentSha256: true}
	if condition == ifMissing {
		options.SetMatchETagExcept("*")
	} else if condition != always {
		options.SetMatchETag(condition)
	}
	checksum, signed := md5.Sum(data), sha256.Sum256(data)
	info, err := s.core.PutObject(ctx, s.bucket, s.key(name), bytes.NewReader(data), int64(len(data)),
		base64.StdEncoding.EncodeToString(checksum[:]), hex.EncodeToString(signed[:]), options)
	if err = s.explain(name, err); errors.Is(err, fs.ErrNotExist) && condition != always {
		return "", ErrChanged
	}
	return info.ETag, err
}

func (s *S3) checkWritable() error {
	if s.anonymous {
		return fmt.Errorf("%s is %w without credentials: set AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY", s.retry.server, ErrReadOnly)
	}
	return nil
}

// Write implements Backend.
func (s *S3) Write(ctx context.Context, name string, data []byte) error {
	if err := s.renewLapsed(ctx); err != nil {
		return err
	}
	err := s.retry.do(ctx, func() error {
		_, err := s.put(ctx, name, always, data)
		return err
	})
	if err != nil {
		return err
	}
	return confirmWrite(s.retry.server, name, data, func(p []byte, offset int64) error { return s.ReadAt(ctx, name, p, offset) })
}

// Swap implements Backend.
func (s *S3) Swap(ctx context.Context, name string, old, data []byte) error {
	if err := s.checkConditional(ctx); err != nil {
		return err
	}
	if err := s.renewLapsed(ctx); err != nil {
		return err
	}
	return confirmedSwap(ctx, s, &s.retry, name, old, data, func() error {
		condition := ifMissing
		if old != nil {
			current, info, err := s.get(ctx, name)
			if errors.Is(err, fs.ErrNotExist) || err == nil && !bytes.Equal(current, old) {
				return ErrChanged
			} else if err != nil {
				return err
			}
			condition = info.ETag
		}
		_, err := s.put(ctx, name, condition, data)
		return err
	})
}

// Remove implements Backend.
func (s *S3) Remove(ctx context.Context, name string) error {
	if err := s.retry.briefly(ctx, s.renewLapsed); err != nil {
		return err
	}
	return s.remove(ctx, name)
}

func (s *S3) remove(ctx context.Context, name string) error {
	if err := s.checkWritable(); err != nil {
		return err
	}
	err := s.retry.briefly(ctx, func(ctx context.Context) error {
		return s.explain(name, s.core.RemoveObject(ctx, s.bucket, s.key(name), minio.RemoveObjectOptions{}))
	})
	if errors.Is(err, fs.ErrNotExist) {
		return nil
	}
	return err
}

// List implements Backend. After a failed page it goes on where it was.
func (s *S3) List(ctx context.Context, folder string) ([]Object, error) {
	var objects []Object
	options := minio.ListObjectsOptions{Prefix: strings.TrimPrefix(s.key(folder)+"/", "/")}
	listed := map[string]bool{}
	err := s.retry.do(ctx, func() error {
		for info := range s.core.ListObjectsIter(ctx, s.bucket, options) {
			if info.Err != nil {
				return s.explain(folder, info.Err)
			}
			// An empty name is the marker that consoles make for a folder.
			if name := strings.TrimSuffix(strings.TrimPrefix(info.Key, options.Prefix), "/"); name != "" && !listed[name] {
				objects, listed[name] = append(objects, Object{path.Join(folder, name), info.Size}), true
			}
			if folder != "" { // at the top, a page's folders come after its objects
				options.StartAfter = info.Key
			}
		}
		return context.Cause(ctx)
	})
	return objects, err
}

// Traits implements Backend.
func (s *S3) Traits(context.Context) (Traits, error) {
	return Traits{Remote: true, Writable: !s.anonymous}, nil
}

// Close implements Backend.
func (s *S3) Close() error {
	s.transport.CloseIdleConnections()
	return nil
}
