// Reads and checks the gRPC address, the TLS files and the token that the options name.
#include "access.h"

#include <arpa/inet.h>
#include <strings.h>

#include <algorithm>
#include <fstream>
#include <sstream>
#include <stdexcept>
#include <string_view>
#include <system_error>

namespace swim {
namespace {

// UTF-8's byte order mark, which some editors put at the start of a file.
constexpr std::string_view kByteOrderMark = "\xEF\xBB\xBF";
constexpr int kMaxPort = 65535;
constexpr std::size_t kMaxPortDigits = 5;

std::string read_file(const std::string& path) {
  const std::ifstream file(path, std::ios::binary);
  if (!file) throw std::invalid_argument(path + ": cannot be read: " + std::generic_category().message(errno));
  std::ostringstream content;
  content << file.rdbuf();
  return content.str();
}

// The contents of a PEM file, or nothing for an empty path. The file must have a block with this label. That is checked
// here, because gRPC would only fail later, at each handshake.
std::string read_pem(const std::string& path, const std::string& label) {
  if (path.empty()) return {};
  std::string content = read_file(path);
  if (content.find(label + "-----") == std::string::npos) {
    throw std::invalid_argument(path + ": holds no " + label + " in PEM form");
  }
  return content;
}

// The one word that a token file holds, without the white space around it.
std::string read_token(const std::string& path) {
  std::string content = read_file(path);
  if (content.rfind(kByteOrderMark, 0) == 0) content.erase(0, kByteOrderMark.size());
  std::istringstream words(content);
  std::string token;
  std::string second_word;
  words >> token >> second_word;
  const auto is_printable = [](char letter) { return letter > ' ' && letter <= '~'; };
  if (token.empty() || !second_word.empty() || !std::all_of(token.begin(), token.end(), is_printable)) {
    throw std::invalid_argument(path + ": a token must be one word of printable ASCII");
  }
  return token;
}

bool is_port(const std::string& text) {
  if (text.empty() || text.size() > kMaxPortDigits) return false;
  return text.find_first_not_of("0123456789") == std::string::npos && std::stoi(text) <= kMaxPort;
}

// The host of HOST:PORT, without the brackets of an IPv6 address. Throws std::invalid_argument for any other form.
std::string host_of(const std::string& target) {
  const auto colon = target.rfind(':');
  std::string host = target.substr(0, colon == std::string::npos ? 0 : colon);
  const std::string port = target.substr(colon + 1);
  if (host.size() > 2 && host.front() == '[' && host.back() == ']') {
    host = host.substr(1, host.size() - 2);
  } else if (host.find_first_of(":/") != std::string::npos) {
    host.clear();  // A URL, or an IPv6 address without brackets, is refused below.
  }
  if (host.empty() || !is_port(port)) {
    throw std::invalid_argument("'" + target + "' is not an address; write HOST:PORT, such as 127.0.0.1:50051");
  }
  return host;
}

bool is_loopback(const std::string& host) {
  if (in_addr v4{}; ::inet_pton(AF_INET, host.c_str(), &v4) == 1) return ntohl(v4.s_addr) >> 24U == IN_LOOPBACKNET;
  if (in6_addr v6{}; ::inet_pton(AF_INET6, host.c_str(), &v6) == 1) return IN6_IS_ADDR_LOOPBACK(&v6);
  return ::strcasecmp(host.c_str(), "localhost") == 0;
}

// A cell's name for the header x-cell-id. Every client must encode it in the same way, so that a proxy that hashes the
// header sends all calls for a cell to one server.
std::string percent_encoded(const std::string& name) {
  constexpr std::string_view kPlain = "ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz0123456789-._~";
  constexpr std::string_view kDigits = "0123456789ABCDEF";
  std::string encoded;
  for (const char letter : name) {
    const auto byte = static_cast<unsigned char>(letter);
    if (kPlain.find(letter) != std::string_view::npos) {
      encoded += letter;
    } else {
      encoded += {'%', kDigits[byte / 16], kDigits[byte % 16]};
    }
  }
  return encoded;
}

}  // namespace

Access read_access(const Options& options, const std::string& cell) {
  const bool local = is_loopback(host_of(options.target));
  if (options.tls_cert.empty() != options.tls_key.empty()) {
    throw std::invalid_argument("a TLS certificate and its key go together; give both tls_cert and tls_key");
  }
  if (options.tls_ca.empty() && !options.tls_cert.empty()) {
    throw std::invalid_argument("a client certificate needs the server's authority too; give tls_ca");
  }
  if (options.tls_ca.empty() && !local && !options.allow_plaintext) {
    throw std::invalid_argument(options.target + " is not loopback; give tls_ca or allow_plaintext");
  }
  Access access{options.target,
                read_pem(options.tls_ca, "CERTIFICATE"),
                read_pem(options.tls_cert, "CERTIFICATE"),
                read_pem(options.tls_key, "PRIVATE KEY"),
                {{"x-cell-id", percent_encoded(cell)}}};
  if (!options.token_file.empty()) {
    access.metadata.emplace_back("authorization", "Bearer " + read_token(options.token_file));
  }
  return access;
}

}  // namespace swim
