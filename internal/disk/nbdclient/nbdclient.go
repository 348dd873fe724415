// Package nbdclient is a small NBD client, for qemu-nbd and for tests. It has
// one request in flight, so that its caller knows what has been answered.
package nbdclient

import (
	"bufio"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"net"
	"syscall"
)

// The values follow doc/proto.md of the NBD project.
const (
	magicOption   = 0x49484156454f5054
	magicRequest  = 0x25609513
	magicReply    = 0x67446698
	fixedNoZeroes = 3
	optExportName = 1

	cmdRead        = 0
	cmdWrite       = 1
	cmdDisconnect  = 2
	cmdFlush       = 3
	cmdTrim        = 4
	cmdWriteZeroes = 6

	flagNoHole = 1 << 1

	// Longer ranges are split. Every server takes this payload, and a length has 32 bits.
	maxPayload = 32 << 20
	maxRange   = 1 << 30
)

type request struct {
	Magic          uint32
	Flags, Command uint16
	Cookie, Offset int64
	Length         uint32
}

// Client is a connection to a default export, for one goroutine at a time. A
// request that the server refuses gives a syscall.Errno.
type Client struct {
	Size   int64
	socket net.Conn
	in     *bufio.Reader
}

// Dial connects to a "unix" or "tcp" address.
func Dial(network, address string) (*Client, error) {
	socket, err := net.Dial(network, address)
	if err != nil {
		return nil, err
	}
	c := &Client{socket: socket, in: bufio.NewReader(socket)}
	hello := struct {
		Flags          uint32
		Magic          uint64
		Option, Length uint32
	}{fixedNoZeroes, magicOption, optExportName, 0}
	var greeting [18]byte
	var export struct {
		Size  int64
		Flags uint16
	}
	err = errors.Join(c.receive(greeting[:]), binary.Write(socket, binary.BigEndian, hello), binary.Read(c.in, binary.BigEndian, &export))
	if err != nil {
		_ = socket.Close()
		return nil, fmt.Errorf("the NBD handshake with %s: %w", address, err)
	}
	c.Size = export.Size
	return c, nil
}

// Close hangs up.
func (c *Client) Close() error { return c.socket.Close() }

// Disconnect takes leave of the server before it hangs up.
func (c *Client) Disconnect() error {
	return errors.Join(c.send(request{Command: cmdDisconnect}, nil), c.Close())
}

// Read fills p from the disk.
func (c *Client) Read(p []byte, offset int64) error {
	return inParts(offset, int64(len(p)), maxPayload, func(r request) error {
		r.Command = cmdRead
		if err := c.ask(r, nil); err != nil {
			return err
		}
		return c.receive(p[r.Offset-offset:][:r.Length])
	})
}

// Write writes p to the disk.
func (c *Client) Write(p []byte, offset int64) error {
	return inParts(offset, int64(len(p)), maxPayload, func(r request) error {
		r.Command = cmdWrite
		return c.ask(r, p[r.Offset-offset:][:r.Length])
	})
}

// Trim discards a range.
func (c *Client) Trim(offset, length int64) error {
	return inParts(offset, length, maxRange, func(r request) error {
		r.Command = cmdTrim
		return c.ask(r, nil)
	})
}

// Zero makes a range read as zeros. With noHole the server must also keep room for it.
func (c *Client) Zero(offset, length int64, noHole bool) error {
	return inParts(offset, length, maxRange, func(r request) error {
		if r.Command = cmdWriteZeroes; noHole {
			r.Flags = flagNoHole
		}
		return c.ask(r, nil)
	})
}

// Flush sends a flush.
func (c *Client) Flush() error { return c.ask(request{Command: cmdFlush}, nil) }

// inParts covers a range with requests. An empty range gets one too, for the server to judge.
func inParts(offset, length, limit int64, do func(request) error) error {
	for done := int64(0); ; done += limit {
		if err := do(request{Offset: offset + done, Length: uint32(min(limit, length-done))}); err != nil || length-done <= limit {
			return err
		}
	}
}

func (c *Client) send(r request, payload []byte) error {
	r.Magic = magicRequest
	header, _ := binary.Append(nil, binary.BigEndian, r)
	_, err := (&net.Buffers{header, payload}).WriteTo(c.socket)
	return err
}

func (c *Client) ask(r request, payload []byte) error {
	if err := c.send(r, payload); err != nil {
		return err
	}
	var reply struct {
		Magic, Error uint32
		Cookie       uint64
	}
	switch err := binary.Read(c.in, binary.BigEndian, &reply); {
	case err != nil:
		return err
	case reply.Magic != magicReply:
		return errors.New("the NBD server's answer is no reply")
	case reply.Error != 0:
		return syscall.Errno(reply.Error)
	}
	return nil
}

func (c *Client) receive(p []byte) error {
	_, err := io.ReadFull(c.in, p)
	return err
}
