package backend

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"strings"
)

// checkConditional refuses a service that ignores conditions, as some do in
// silence. Two writers there would undo each other's versions. It tries them on
// an object that exists, since MinIO looks at none for one that does not.
func (s *S3) checkConditional(ctx context.Context) error {
	if s.conditional.Load() {
		return nil
	}
	probe := Locks + "/probe" + strings.ToLower(rand.Text())
	write := func(condition string) error {
		return s.retry.do(ctx, func() error {
			_, err := s.put(ctx, probe, condition, []byte("?"))
			return err
		})
	}
	if err := write(always); err != nil {
		return err
	}
	defer func() { _ = s.remove(ctx, probe) }() // a leftover is no lease, and so locks nothing
	for _, condition := range []string{strings.Repeat("0", 32), ifMissing} {
		if err := write(condition); err == nil {
			return fmt.Errorf("%s ignores conditional writes (If-Match or If-None-Match), so two writers could lose each other's work: use a service that has them, or copy a store's folder there and only read it", s.retry.server)
		} else if !errors.Is(err, ErrChanged) {
			return err
		}
	}
	s.conditional.Store(true)
	return nil
}
