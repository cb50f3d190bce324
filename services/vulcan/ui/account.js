// Who the dashboard calls the API as.

export const account = {
  // This is "" until the server has said who the caller is.
  tenant: "",

  /** The API key, which is stored for this tab only. */
  get key() {
    return sessionStorage.getItem("key") ?? "";
  },

  set key(value) {
    sessionStorage.setItem("key", value);
  },

  /** The headers that say who is calling. */
  get headers() {
    if (this.key) return { Authorization: `Bearer ${this.key}` };
    if (this.tenant) return { "X-Tenant-ID": this.tenant };
    return {};
  },
};
