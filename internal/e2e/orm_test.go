package e2e

import (
	"net/url"
	"os"
	"os/exec"
	"regexp"
	"strings"
	"testing"

	"github.com/outrider-webhooks/outrider/internal/e2e/rig"
	"github.com/outrider-webhooks/outrider/internal/testenv"
	"github.com/outrider-webhooks/outrider/internal/testenv/dbtest"
)

// documented returns the one block of code on a page of the manual that has a text.
func documented(t *testing.T, page, text string) string {
	content, err := os.ReadFile("../../docs/" + page)
	check(t, err)
	var found []string
	for _, block := range regexp.MustCompile("(?s)```\\w+\n(.*?)```").FindAllStringSubmatch(string(content), -1) {
		if strings.Contains(block[1], text) {
			found = append(found, block[1])
		}
	}
	if len(found) != 1 {
		t.Fatalf("%s has %d blocks with %q", page, len(found), text)
	}
	return found[0]
}

const (
	// Django finds a model's application by the name of its module.
	djangoSetUp = `
import json, sys, types, urllib.parse, django
from django.conf import settings
from django.db import transaction
url = urllib.parse.urlparse(sys.argv[1])
sys.modules["shop"] = types.ModuleType("shop")
sys.modules["shop"].__path__ = ["."]
settings.configure(INSTALLED_APPS=["shop"], DATABASES={"default": {"ENGINE": "django.db.backends.postgresql",
    "NAME": url.path[1:], "USER": url.username, "PASSWORD": url.password, "HOST": url.hostname, "PORT": url.port}})
django.setup()
__name__ = "shop.models"
`
	railsSetUp = `
require "logger"
require "active_record"
ActiveRecord::Base.establish_connection(ARGV[0])
`
	sqlalchemySetUp = `
import json, sys, sqlalchemy, sqlalchemy.orm
Base = sqlalchemy.orm.declarative_base()
session = sqlalchemy.orm.Session(sqlalchemy.create_engine(sys.argv[1]))
`
)

func TestDocumentedModelsInsertWithTheDocumentedGrants(t *testing.T) {
	t.Parallel()
	const python = "/usr/bin/python3"
	if exec.Command(python, "-c", "import django, sqlalchemy, psycopg2").Run() != nil {
		testenv.Missing(t, "Django, SQLAlchemy and psycopg2", "apt install python3-django python3-sqlalchemy python3-psycopg2")
	}
	if exec.Command("ruby", "-e", `require "active_record"; require "pg"`).Run() != nil {
		testenv.Missing(t, "Active Record", "apt install ruby-activerecord ruby-pg")
	}
	owner, db := dbtest.Database(t, dbtest.Postgres(t))
	initOutbox(t, owner)
	as := func(user, grants string) string {
		_, err := db.Exec("CREATE ROLE " + user + " LOGIN PASSWORD 'secret-of-" + user + "';" + documented(t, "relay.md", grants))
		check(t, err)
		u, err := url.Parse(owner)
		check(t, err)
		u.Scheme, u.User = "postgresql", url.UserPassword(user, "secret-of-"+user)
		return u.String()
	}
	service := as("shop", "TO shop")
	hub := rig.Serve(t, "--outbox", as("outrider_relay", "TO outrider_relay"))
	sub := rig.NewSubscriber(t, nil)
	hub.Endpoint("acme", sub.URL, rig.Object{"format": "binary"})

	for i, program := range [][]string{
		{python, "-c", djangoSetUp + documented(t, "outbox.md", "models.Model") + documented(t, "outbox.md", "objects.create")},
		{python, "-c", sqlalchemySetUp + documented(t, "outbox.md", "OutboxRow(Base)") + documented(t, "outbox.md", "session.add")},
		{"ruby", "-e", railsSetUp + documented(t, "outbox.md", "ActiveRecord::Base")},
	} {
		if out, err := exec.CommandContext(t.Context(), program[0], append(program[1:], service)...).CombinedOutput(); err != nil {
			t.Fatalf("%v: %s", err, out)
		}
		got := sub.Wait(i + 1)[i]
		hub.Expect("acme", got.EventID())
		if string(got.Body) != `{"order": 42}` {
			t.Errorf("received %s", got.Body)
		}
	}
}
