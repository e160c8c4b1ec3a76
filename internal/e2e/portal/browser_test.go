package portal

import (
	"context"
	"fmt"
	"net/http"
	"os/exec"
	"strings"
	"testing"
	"time"

	"github.com/chromedp/cdproto/cdp"
	"github.com/chromedp/cdproto/page"
	"github.com/chromedp/cdproto/runtime"
	"github.com/chromedp/chromedp"

	"github.com/outrider-webhooks/outrider/internal/e2e/rig"
	"github.com/outrider-webhooks/outrider/internal/testenv"
)

// browser is a tab of a headless Chromium that can reach only 127.0.0.1.
type browser struct {
	t   *testing.T
	ctx context.Context
}

func newBrowser(t *testing.T) browser {
	t.Helper()
	path, err := exec.LookPath("chromium")
	if err != nil {
		if path, err = exec.LookPath("google-chrome"); err != nil {
			testenv.Missing(t, "chromium", "apt-get install chromium")
		}
	}
	options := append(chromedp.DefaultExecAllocatorOptions[:], // which turn off background networking and sync
		chromedp.ExecPath(path), chromedp.NoSandbox, chromedp.DisableGPU, chromedp.IgnoreCertErrors, chromedp.WindowSize(1280, 900),
		chromedp.WSURLReadTimeout(testenv.Timeout),
		chromedp.Flag("host-resolver-rules", "MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"), chromedp.Flag("no-proxy-server", true),
		chromedp.Flag("disable-component-update", true), chromedp.Flag("disable-domain-reliability", true), chromedp.Flag("no-pings", true),
		chromedp.Flag("disable-site-isolation-trials", true), // so that the tab's connection reaches into frames
	)
	ctx, stop := chromedp.NewExecAllocator(context.Background(), options...)
	t.Cleanup(stop)
	ctx, closeTab := chromedp.NewContext(ctx)
	t.Cleanup(closeTab)
	if err := chromedp.Do(ctx); err != nil {
		t.Fatal(err)
	}
	return browser{t, ctx}
}

func (b browser) do(steps ...chromedp.Action[chromedp.Void]) {
	b.t.Helper()
	ctx, cancel := context.WithTimeout(b.ctx, testenv.Timeout)
	defer cancel()
	if err := chromedp.Do(ctx, steps...); err != nil {
		b.t.Fatalf("%v; the page says:\n%s", err, b.text("body"))
	}
}

// eval gives the zero value while a page is being replaced.
func eval[T any](b browser, expression string) T {
	ctx, cancel := context.WithTimeout(b.ctx, testenv.Timeout)
	defer cancel()
	v, _ := chromedp.Run(ctx, chromedp.Evaluate[T](expression))
	return v
}

func (b browser) text(selector string) string {
	return eval[string](b, fmt.Sprintf("document.querySelector(%q).innerText", selector))
}

func (b browser) open(url string) {
	b.t.Helper()
	b.do(chromedp.Navigate(url))
}

// follow clicks a link or a button, and waits for the next page.
func (b browser) follow(selector string) {
	b.t.Helper()
	eval[bool](b, "window.left = true")
	b.do(chromedp.Click(chromedp.CSS(selector)))
	testenv.Eventually(b.t, "the page after "+selector, func() bool { return eval[bool](b, `!window.left && document.readyState == "complete"`) })
}

func (b browser) fill(selector, text string) {
	b.t.Helper()
	b.do(chromedp.Focus(chromedp.CSS(selector)))
	eval[bool](b, "document.activeElement.select(), true")
	b.do(chromedp.KeyEvent(text))
}

// see waits for a text without reloading, so only live updates can bring it.
func (b browser) see(selector, want string) {
	b.t.Helper()
	for deadline := time.Now().Add(testenv.Timeout); !strings.Contains(b.text(selector), want); time.Sleep(50 * time.Millisecond) {
		if time.Now().After(deadline) {
			b.t.Fatalf("%s never said %q; the page says:\n%s", selector, want, b.text("body"))
		}
	}
}

func link(hub *rig.Hub, tenant string, body rig.Object) string {
	url := hub.Do(http.StatusCreated, http.MethodPost, rig.T(tenant)+"/portal-links", body).String("url")
	_, secret, _ := strings.Cut(url, "link=")
	hub.Secret(secret)
	return url
}

// clickInFrame looks the frame up afresh on each try, since its document may just be changing.
func (b browser) clickInFrame(selector string) {
	b.t.Helper()
	testenv.Eventually(b.t, "a click on "+selector+" in the frame", func() bool {
		ctx, cancel := context.WithTimeout(b.ctx, testenv.Timeout)
		defer cancel()
		tree, err := chromedp.Call(ctx, page.GetFrameTree, cdp.Empty{})
		if err != nil || len(tree.FrameTree.ChildFrames) == 0 {
			return false
		}
		world, err := chromedp.Call(ctx, page.CreateIsolatedWorld, page.CreateIsolatedWorldParams{FrameID: tree.FrameTree.ChildFrames[0].Frame.ID})
		if err != nil {
			return false
		}
		clicked, _ := chromedp.Run(ctx, chromedp.Evaluate[bool](fmt.Sprintf("document.querySelector(%q).click(), true", selector),
			func(p *runtime.EvaluateParams) { p.ContextID = world.ExecutionContextID }))
		return clicked
	})
}

// set gives a field of the page's form a value, whether or not its section is unfolded.
func (b browser) set(name, value string) {
	b.t.Helper()
	script := `{ const f = document.querySelector("main [name='%s']"); f.value = %q; f.dispatchEvent(new Event("change", {bubbles: true})); true }`
	if !eval[bool](b, fmt.Sprintf(script, name, value)) {
		b.t.Fatalf("the page has no field %s", name)
	}
}
