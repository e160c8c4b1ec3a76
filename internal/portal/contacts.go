package portal

import (
	"net/http"

	"github.com/outrider-webhooks/outrider/internal/api/wire"
	"github.com/outrider-webhooks/outrider/internal/service"
)

// listContacts shows the addresses that get notices, and the form that adds one.
func listContacts(v *visit, tenant service.Tenant, f *form) error {
	if !v.Mail {
		return v.notFound()
	}
	list, err := tenant.Contacts().List(v.ctx)
	if err != nil {
		return err
	}
	v.Title = "Email"
	v.Tab = "notices"
	return render(v, "contacts", struct {
		Form     *form
		Fields   []field
		Contacts []wire.Contact
	}{f, f.fill(field{Name: "email", Label: "Email address", Type: "email", Required: true, Hint: "It is asked to confirm first."}), list.Items})
}

func addContact(v *visit, tenant service.Tenant) error {
	f := newForm(v.r.PostForm)
	if _, err := tenant.Contacts().Add(v.ctx, wire.ContactInput{Email: f.get("email")}); err != nil {
		v.refuse(f, err, "email")
		return listContacts(v, tenant, f)
	}
	v.back = v.Base + "/notices"
	return v.done("asked", nil)
}

func removeContact(v *visit, tenant service.Tenant) error {
	v.back = v.Base + "/notices"
	return v.done("removed", tenant.Contacts().Remove(v.ctx, v.r.PathValue("id")))
}

// showContact is where the links in an email lead. It only asks, because mail scanners open links too.
func showContact(v *visit) error {
	v.allowFrames(noFrames)
	contact, err := v.p.service.ContactByCode(v.ctx, v.query("tenant"), v.query("code"))
	if service.IsKind(err, service.NotFound) {
		return v.say(http.StatusNotFound, "This address gets no notices", message{Text: "It has been removed, or the link is incomplete."})
	}
	if err != nil {
		return err
	}
	v.Title = "Notices about your webhooks"
	return render(v, "contact", struct {
		wire.Contact
		Account string
	}{contact, v.query("tenant")})
}

func answerContact(v *visit) error {
	wanted := v.r.PostForm.Get("answer") == "confirm"
	if err := v.p.service.AnswerContact(v.ctx, v.query("tenant"), v.query("code"), wanted); err != nil {
		return err
	}
	if wanted {
		return v.say(http.StatusOK, "The address is confirmed", message{Text: "It is told when an endpoint fails. Each notice has a link that ends them."})
	}
	return v.say(http.StatusOK, "The address is removed", message{Text: "It gets no more notices."})
}
