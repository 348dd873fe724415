package nbd

import (
	"bufio"
	"encoding/binary"
	"errors"
	"io"
)

// maxOption bounds an option's data; the protocol's strings end at 4096 bytes.
const maxOption = 64 << 10

var errHandshake = errors.New("the client left or broke the handshake")

// terms is what a client negotiated.
type terms struct {
	structured bool
	allocation bool
}

// handshake is the server's side of the fixed newstyle negotiation.
type handshake struct {
	in   *bufio.Reader
	out  io.Writer
	name string
	size int64

	terms    terms
	noZeroes bool
	option   uint32 // the one being answered
	replies  []byte
}

func (h *handshake) run() (terms, error) {
	greeting := struct {
		Magic, OptionMagic uint64
		Flags              uint16
	}{magicInit, magicOption, flagFixedNewstyle | flagNoZeroes}
	if err := binary.Write(h.out, binary.BigEndian, greeting); err != nil {
		return terms{}, err
	}
	var clientFlags uint32
	if binary.Read(h.in, binary.BigEndian, &clientFlags) != nil || clientFlags&^(flagFixedNewstyle|flagNoZeroes) != 0 {
		return terms{}, errHandshake
	}
	h.noZeroes = clientFlags&flagNoZeroes != 0

	for {
		done, err := h.nextOption()
		if len(h.replies) > 0 {
			_, writeErr := h.out.Write(h.replies)
			err = errors.Join(err, writeErr)
			h.replies = h.replies[:0]
		}
		if done || err != nil {
			return h.terms, err
		}
	}
}

// nextOption reads and answers one option, and reports whether transmission begins.
func (h *handshake) nextOption() (done bool, err error) {
	var header struct {
		Magic          uint64
		Option, Length uint32
	}
	if binary.Read(h.in, binary.BigEndian, &header) != nil || header.Magic != magicOption {
		return false, errHandshake
	}
	h.option = header.Option
	if header.Length > maxOption {
		if h.option == optExportName {
			return false, errHandshake
		}
		h.reply(repErrTooBig, nil)
		_, err := io.CopyN(io.Discard, h.in, int64(header.Length))
		return false, err
	}
	data := make([]byte, header.Length)
	if _, err := io.ReadFull(h.in, data); err != nil {
		return false, err
	}

	switch h.option {
	case optExportName:
		if !h.knows(string(data)) {
			return false, errHandshake // this old option has no way to refuse
		}
		h.replies = h.appendExport(h.replies)
		if !h.noZeroes {
			h.replies = append(h.replies, make([]byte, 124)...)
		}
		return true, nil
	case optAbort:
		h.reply(repAck, nil)
		return false, errHandshake
	case optList, optStructuredReply:
		h.answerPlain(data)
	case optInfo, optGo:
		return h.answerInfo(&fields{rest: data}) && h.option == optGo, nil
	case optListMetaContext, optSetMetaContext:
		h.answerMetaContext(&fields{rest: data})
	default:
		h.reply(repErrUnsup, nil)
	}
	return false, nil
}

// answerPlain answers the options that carry no data.
func (h *handshake) answerPlain(data []byte) {
	switch {
	case len(data) != 0:
		h.reply(repErrInvalid, nil)
		return
	case h.option == optList:
		h.reply(repServer, make([]byte, 4)) // the default export's empty name
	default:
		h.terms.structured = true
	}
	h.reply(repAck, nil)
}

func (h *handshake) answerInfo(data *fields) bool {
	name := data.text()
	data.take(2 * data.number(2)) // we send what we know, asked or not
	if !h.accept(data, name) {
		return false
	}
	h.reply(repInfo, h.appendExport(binary.BigEndian.AppendUint16(nil, infoExport)))
	sizes := binary.BigEndian.AppendUint16(nil, infoBlockSize)
	for _, size := range []uint32{1, 4096, maxPayload} { // least, preferred, most
		sizes = binary.BigEndian.AppendUint32(sizes, size)
	}
	h.reply(repInfo, sizes)
	h.reply(repAck, nil)
	return true
}

func (h *handshake) answerMetaContext(data *fields) {
	listing := h.option == optListMetaContext
	if !listing {
		h.terms.allocation = false
		data.bad = !h.terms.structured
	}
	name := data.text()
	queries := data.number(4)
	wanted := listing && queries == 0
	for ; queries > 0 && !data.bad; queries-- {
		query := data.text()
		wanted = wanted || query == allocationContext || listing && query == "base:"
	}
	if !h.accept(data, name) {
		return
	}
	if wanted {
		var id uint32 // a listing has no IDs
		if !listing {
			id, h.terms.allocation = allocationContextID, true
		}
		h.reply(repMetaContext, append(binary.BigEndian.AppendUint32(nil, id), allocationContext...))
	}
	h.reply(repAck, nil)
}

// accept refuses an option that is malformed or names another export.
func (h *handshake) accept(data *fields, name string) bool {
	switch {
	case data.bad || len(data.rest) != 0:
		h.reply(repErrInvalid, nil)
	case !h.knows(name):
		h.reply(repErrUnknown, []byte("no such export: leave the name empty"))
	default:
		return true
	}
	return false
}

func (h *handshake) knows(name string) bool { return name == "" || name == h.name }

func (h *handshake) appendExport(out []byte) []byte {
	flags := uint16(flagHasFlags | flagSendFlush | flagSendFUA | flagSendTrim |
		flagSendWriteZeroes | flagSendFastZero | flagCanMultiConn)
	if h.terms.structured {
		flags |= flagSendDF
	}
	return binary.BigEndian.AppendUint16(binary.BigEndian.AppendUint64(out, uint64(h.size)), flags)
}

func (h *handshake) reply(kind uint32, data []byte) {
	h.replies = binary.BigEndian.AppendUint64(h.replies, magicOptionReply)
	for _, field := range []uint32{h.option, kind, uint32(len(data))} {
		h.replies = binary.BigEndian.AppendUint32(h.replies, field)
	}
	h.replies = append(h.replies, data...)
}

// fields takes an option's data apart. Reading past the end sets bad.
type fields struct {
	rest []byte
	bad  bool
}

func (f *fields) take(length uint64) []byte {
	if length > uint64(len(f.rest)) {
		f.bad = true
		return nil
	}
	taken := f.rest[:length]
	f.rest = f.rest[length:]
	return taken
}

func (f *fields) number(width uint64) (value uint64) {
	for _, b := range f.take(width) {
		value = value<<8 | uint64(b)
	}
	return value
}

func (f *fields) text() string { return string(f.take(f.number(4))) }
