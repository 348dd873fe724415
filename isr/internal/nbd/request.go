package nbd

import "encoding/binary"

type request struct {
	flags   uint16
	command uint16
	cookie  uint64
	offset  int64
	length  int64
}

// parseRequest reports false when the stream is out of step.
func parseRequest(header []byte) (request, bool) {
	return request{
		flags:   binary.BigEndian.Uint16(header[4:]),
		command: binary.BigEndian.Uint16(header[6:]),
		cookie:  binary.BigEndian.Uint64(header[8:]),
		offset:  int64(binary.BigEndian.Uint64(header[16:])),
		length:  int64(binary.BigEndian.Uint32(header[24:])),
	}, binary.BigEndian.Uint32(header) == magicRequest
}

// check returns why a request may not reach a device of this size, or 0.
func (r request) check(size int64, agreed terms) errno {
	allowed, pastEnd := uint16(cmdFlagFUA), errInvalid
	switch r.command {
	case cmdRead:
		allowed |= cmdFlagDF
	case cmdWrite:
		pastEnd = errNoSpace
	case cmdWriteZeroes:
		allowed, pastEnd = allowed|cmdFlagNoHole|cmdFlagFastZero, errNoSpace
	case cmdBlockStatus:
		if !agreed.allocation {
			return errInvalid
		}
		allowed |= cmdFlagReqOne
	case cmdTrim, cmdFlush:
	default:
		return errInvalid
	}
	switch {
	case r.flags&^allowed != 0, r.carriesData() && r.length > maxPayload:
		return errInvalid
	case r.command == cmdFlush:
		return 0
	case r.length == 0:
		return errInvalid
	case r.offset < 0 || r.offset > size-r.length:
		return pastEnd
	}
	return 0
}

func (r request) carriesData() bool { return r.command == cmdRead || r.command == cmdWrite }

// maxReplyHeader is the most that goes before a read's data.
const maxReplyHeader = 28

// appendReply adds a reply without data. A read that worked has its data follow.
func (r request) appendReply(out []byte, result errno, agreed terms) []byte {
	switch {
	case !agreed.structured || r.command != cmdRead && r.command != cmdBlockStatus:
		out = binary.BigEndian.AppendUint32(out, magicSimpleReply)
		out = binary.BigEndian.AppendUint32(out, uint32(result))
		return binary.BigEndian.AppendUint64(out, r.cookie)
	case result != 0:
		out = r.appendChunkHeader(out, replyTypeError, 6)
		out = binary.BigEndian.AppendUint32(out, uint32(result))
		return binary.BigEndian.AppendUint16(out, 0) // no message
	default:
		out = r.appendChunkHeader(out, replyTypeOffsetData, 8+r.length)
		return binary.BigEndian.AppendUint64(out, uint64(r.offset))
	}
}

// appendChunkHeader starts a structured reply, which here is always one chunk.
func (r request) appendChunkHeader(out []byte, kind uint16, length int64) []byte {
	out = binary.BigEndian.AppendUint32(out, magicStructuredReply)
	out = binary.BigEndian.AppendUint16(out, replyFlagDone)
	out = binary.BigEndian.AppendUint16(out, kind)
	out = binary.BigEndian.AppendUint64(out, r.cookie)
	return binary.BigEndian.AppendUint32(out, uint32(length))
}
