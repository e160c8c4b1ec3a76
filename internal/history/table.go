package history

import (
	"encoding/binary"
	"hash/crc32"

	"go.etcd.io/bbolt"
)

// table is a bucket whose values end in a checksum, since bbolt has none for its data. Like bbolt,
// it panics at damage, so it is used only under guard.
type table struct{ *bbolt.Bucket }

var castagnoli = crc32.MakeTable(crc32.Castagnoli)

func checksum(key, value []byte) uint32 {
	return crc32.Update(crc32.Checksum(key, castagnoli), castagnoli, value)
}

func openTable(tx *bbolt.Tx, name string, mode access) table {
	b := tx.Bucket([]byte(name))
	if b == nil && mode == creating {
		b, _ = tx.CreateBucket([]byte(name)) // a failure leaves b nil
	}
	if b == nil {
		panic("the table " + name + " is missing")
	}
	b.FillPercent = 0.95 // keys come in order
	return table{b}
}

// checked returns a stored value without its checksum. It is valid until the transaction ends.
func checked(key, stored []byte) []byte {
	n := len(stored) - crc32.Size
	if n < 0 || checksum(key, stored[:n]) != binary.BigEndian.Uint32(stored[n:]) {
		panic("a checksum does not match")
	}
	return stored[:n:n]
}

// get returns nil if there is no such key.
func (t table) get(key []byte) []byte {
	if stored := t.Get(key); stored != nil {
		return checked(key, stored)
	}
	return nil
}

// put stores a copy of the parts, joined.
func (t table) put(key []byte, parts ...[]byte) {
	size := crc32.Size
	for _, p := range parts {
		size += len(p)
	}
	value := make([]byte, 0, size)
	for _, p := range parts {
		value = append(value, p...)
	}
	if err := t.Put(key, binary.BigEndian.AppendUint32(value, checksum(key, value))); err != nil {
		// Put does no I/O before the commit, so it fails only on a damaged file.
		panic(err)
	}
}

func (t table) delete(key []byte) {
	if err := t.Delete(key); err != nil {
		panic(err)
	}
}
