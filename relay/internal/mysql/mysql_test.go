package mysql

import (
	"strings"
	"testing"
)

func TestCharacterSetsOfACopiedURLAreLeftOut(t *testing.T) {
	config, err := parse("mysql://shop:secret@127.0.0.1/shop?charset=utf8mb4,utf8&collation=latin1_bin&timeout=2s")
	if err != nil {
		t.Fatal(err)
	}
	if dsn := config.FormatDSN(); !strings.HasSuffix(dsn, "/shop?timeout=2s") {
		t.Errorf("the driver would get %s", dsn)
	}
}
