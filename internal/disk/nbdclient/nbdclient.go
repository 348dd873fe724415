// Package nbdclient is the least NBD client that tests and benchmarks need. It
// has one request in flight, so that a test knows what has been answered.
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
	fixedNoZeroes = 3
	optExportName = 1

	cmdRead  = 0
	cmdWrite = 1
	cmdFlush = 3
	cmdTrim  = 4
)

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

// Read fills p from the disk.
func (c *Client) Read(p []byte, offset int64) error {
	if err := c.ask(cmdRead, offset, int64(len(p)), nil); err != nil {
		return err
	}
	return c.receive(p)
}

// Write writes p to the disk.
func (c *Client) Write(p []byte, offset int64) error {
	return c.ask(cmdWrite, offset, int64(len(p)), p)
}

// Trim discards a range.
func (c *Client) Trim(offset, length int64) error { return c.ask(cmdTrim, offset, length, nil) }

// Flush sends a flush.
func (c *Client) Flush() error { return c.ask(cmdFlush, 0, 0, nil) }

func (c *Client) ask(command uint16, offset, length int64, payload []byte) error {
	header, _ := binary.Append(nil, binary.BigEndian, struct {
		Magic          uint32
		Flags, Command uint16
		Cookie, Offset int64
		Length         uint32
	}{Magic: magicRequest, Command: command, Offset: offset, Length: uint32(length)})
	if _, err := (&net.Buffers{header, payload}).WriteTo(c.socket); err != nil {
		return err
	}
	var reply struct {
		Magic, Error uint32
		Cookie       uint64
	}
	if err := binary.Read(c.in, binary.BigEndian, &reply); err != nil || reply.Error == 0 {
		return err
	}
	return syscall.Errno(reply.Error)
}

func (c *Client) receive(p []byte) error {
	_, err := io.ReadFull(c.in, p)
	return err
}
