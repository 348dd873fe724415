package desktop

import (
	"context"
	"errors"
	"fmt"
	"os"
	"strings"
)

// Ask puts a question on the terminal until the start of one of the answers is typed. Enter alone chooses the first.
func Ask(ctx context.Context, question string, answers ...string) (string, error) {
	for {
		fmt.Fprintf(os.Stderr, "%s (%s) [%s] ", question, strings.Join(answers, "/"), answers[0])
		lines := make(chan string, 1)
		go func() {
			defer close(lines)
			// A terminal gives one line to each read.
			line := make([]byte, 4096)
			if n, _ := os.Stdin.Read(line); n > 0 {
				lines <- strings.ToLower(strings.TrimSpace(string(line[:n])))
			}
		}()
		line, typed := "", false
		select {
		case <-ctx.Done():
		case line, typed = <-lines:
		}
		if !typed {
			fmt.Fprintln(os.Stderr)
			return "", errors.New("there was no answer, so nothing has changed")
		}
		for _, answer := range answers {
			if strings.HasPrefix(answer, line) {
				return answer, nil
			}
		}
	}
}
