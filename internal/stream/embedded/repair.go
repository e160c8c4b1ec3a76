package embedded

import (
	"crypto/sha256"
	"encoding/hex"
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"log/slog"
	"os"
	"path/filepath"

	"github.com/minio/highwayhash"
	"github.com/nats-io/nats-server/v2/server"
)

// repairChecksums completes the changes of stream configuration that a crash has cut off.
//
// The server replaces a stream's configuration file and then the file with its checksum. If the
// process dies between the two, the next start leaves the stream out, with all its messages, and
// only logs a warning. An upgrade changes the configuration of most streams.
func repairChecksums(store string, log *slog.Logger) error {
	streams := filepath.Join(store, server.JetStreamStoreDir, server.DEFAULT_GLOBAL_ACCOUNT, "streams")
	entries, err := os.ReadDir(streams)
	if errors.Is(err, fs.ErrNotExist) {
		return nil
	}
	if err != nil {
		return err
	}
	for _, entry := range entries {
		repaired, err := repairChecksum(filepath.Join(streams, entry.Name()))
		if err != nil {
			return fmt.Errorf("check the configuration of stream %s: %w", entry.Name(), err)
		}
		if repaired {
			log.Warn("completed a change of a stream's configuration that a crash had cut off", "stream", entry.Name())
		}
	}
	return nil
}

// repairChecksum rewrites a checksum that does not match a well-formed configuration of the stream
// in dir. It leaves every other fault for the server to report.
func repairChecksum(dir string) (bool, error) {
	name := filepath.Base(dir)
	sumPath := filepath.Join(dir, server.JetStreamMetaFileSum)
	config, configErr := os.ReadFile(filepath.Join(dir, server.JetStreamMetaFile))
	stored, sumErr := os.ReadFile(sumPath)
	if configErr != nil || sumErr != nil {
		return false, nil
	}
	var info server.FileStreamInfo
	if json.Unmarshal(config, &info) != nil || info.Name != name {
		return false, nil
	}
	key := sha256.Sum256([]byte(name))
	hash, err := highwayhash.New64(key[:])
	if err != nil {
		return false, err
	}
	_, _ = hash.Write(config) // a hash never fails
	sum := hex.EncodeToString(hash.Sum(nil))
	if sum == string(stored) {
		return false, nil
	}
	// If this write is cut off too, the next start repeats it.
	return true, os.WriteFile(sumPath, []byte(sum), 0o600)
}
