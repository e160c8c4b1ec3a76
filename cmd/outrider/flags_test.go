package main

import (
	"flag"
	"fmt"
	"io"
	"os"
	"slices"
	"strings"
	"testing"

	"github.com/alecthomas/kong"
)

var updateReference = flag.Bool("update", false, "rewrite docs/flags.md")

func TestFlagReferenceIsCurrent(t *testing.T) {
	parser, err := newParser(new(root), io.Discard, io.Discard, briefHelp)
	if err != nil {
		t.Fatal(err)
	}
	r := reference{seen: map[string]string{}}
	r.WriteString(referenceHead)
	r.command(parser.Model.Node, "outrider")

	const path = "../../docs/flags.md"
	if *updateReference {
		if err := os.WriteFile(path, []byte(r.String()), 0o644); err != nil {
			t.Fatal(err)
		}
	}
	if got, err := os.ReadFile(path); err != nil || strings.ReplaceAll(string(got), "\r\n", "\n") != r.String() {
		t.Error("docs/flags.md is stale; rewrite it with: make docs")
	}
}

const referenceHead = "# Commands and flags\n\n" +
	"`make docs` writes this page from the program's own definitions. [cli.md](cli.md) is the guide.\n\n" +
	"A command takes its own flags and those of the commands above it. A flag with a variable is also a key in the\n" +
	"`--config` file; a flag beats a variable, which beats the file.\n"

// reference writes a section for each command.
type reference struct {
	strings.Builder
	// seen has, for each table of flags, the first command that has it.
	seen map[string]string
}

var markdown = strings.NewReplacer("|", `\|`, "*", `\*`, "<", "&lt;", "\n", " ")

func link(name string) string {
	return fmt.Sprintf("[`%s`](#%s)", name, strings.ReplaceAll(name, " ", "-"))
}

func (r *reference) command(node *kong.Node, name string) {
	fmt.Fprintf(r, "\n%s %s\n\n%s", strings.Repeat("#", max(strings.Count(name, " ")+1, 2)), name, markdown.Replace(node.Help))
	if len(node.Aliases) > 0 {
		fmt.Fprintf(r, " Also spelt `%s`.", strings.Join(node.Aliases, "`, `"))
	}
	r.WriteString("\n")
	children := slices.DeleteFunc(slices.Clone(node.Children), func(child *kong.Node) bool { return child.Hidden && child != node.DefaultCmd })
	if node.Parent == nil {
		r.WriteString("\n| Command | Does |\n|---|---|\n")
		for _, child := range children {
			fmt.Fprintf(r, "| %s | %s |\n", link(name+" "+child.Name), markdown.Replace(child.Help))
		}
	}
	if len(node.Positional) > 0 {
		r.WriteString("\n| Argument | Meaning |\n|---|---|\n")
		for _, arg := range node.Positional {
			fmt.Fprintf(r, "| `%s` | %s |\n", arg.Summary(), markdown.Replace(arg.Help))
		}
	}
	r.flags(node, name)
	for _, child := range children {
		r.command(child, name+" "+child.Name)
	}
}

// flags writes a table for each group, or a link if an earlier command has the same one.
func (r *reference) flags(node *kong.Node, name string) {
	titles, rows := []string{"Flags"}, map[string]string{}
	for _, f := range node.Flags {
		if f.Hidden || f.Name == "help" {
			continue
		}
		title := titles[0]
		if f.Group != nil {
			title = f.Group.Title + " flags"
		}
		if !slices.Contains(titles, title) {
			titles = append(titles, title)
		}
		rows[title] += flagRow(f)
	}
	for _, title := range titles {
		switch first, repeated := r.seen[rows[title]]; {
		case rows[title] == "":
		case repeated && strings.Count(rows[title], "\n") > 2:
			fmt.Fprintf(r, "\n%s: as for %s.\n", title, link(first))
		default:
			r.seen[rows[title]] = name
			fmt.Fprintf(r, "\n| %s | Variable | Default | Meaning |\n|---|---|---|---|\n%s", title, rows[title])
		}
	}
}

func flagRow(f *kong.Flag) string {
	code := func(text string) string {
		if text == "" {
			return ""
		}
		return "`" + strings.ReplaceAll(text, "|", `\|`) + "`"
	}
	spelling, fallback := f.String(), code(f.Default)
	if f.Tag.Negatable != "" {
		spelling = strings.Replace(spelling, "--", "--[no-]", 1)
	}
	if f.Required {
		fallback = "required"
	}
	return fmt.Sprintf("| %s | %s | %s | %s |\n", code(spelling), code(strings.Join(f.Envs, " ")), fallback, markdown.Replace(f.Help))
}
